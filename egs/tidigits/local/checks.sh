# shellcheck shell=bash
# What this recipe needs beyond the others. ../common/recipe.sh sources it before anything is written.

# shellcheck disable=SC2154  # run.sh sets the options.
[[ $eigenvoices =~ ^\ *([1-9][0-9]*\ *)+$ && " $eigenvoices " == *" 7 "* ]] ||
  fail "--eigenvoices $eigenvoices: not allowed; give numbers above 0 with 7 among them, such as \"1 7\""
[[ $splits =~ ^(all|[1-9][0-9]*)$ ]] || fail "--splits $splits: not allowed; give all, or a number above 0"
[[ $folds =~ ^[1-5]$ ]] || fail "--folds $folds: not allowed; give a number from 1 to 5"
[[ "$sweeps " =~ ^\ *((others|exact|eigenvoices|beta|references|ppca|krr)\ +)*$ ]] ||
  fail "--sweeps $sweeps: not allowed; give some of those that --help shows"
# shellcheck disable=SC2034  # ../common/recipe.sh reads it.
needs_scripts=false
check_python tidigits desphere matplotlib
