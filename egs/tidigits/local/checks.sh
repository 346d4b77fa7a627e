# shellcheck shell=bash
# What this recipe needs beyond the others. ../common/recipe.sh sources it before anything is written.

# shellcheck disable=SC2154  # run.sh sets the options.
[[ $eigenvoices =~ ^\ *([1-9][0-9]*\ *)+$ && " $eigenvoices " == *" 7 "* ]] ||
  fail "--eigenvoices $eigenvoices: not allowed; give numbers above 0 with 7 among them, such as \"1 7\""
check_python tidigits desphere matplotlib
