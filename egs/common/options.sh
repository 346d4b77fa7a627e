# shellcheck shell=bash
# Read a run.sh's options, `--name value` as in Kaldi, before Kaldi's scripts have been found.

fail() {
  echo "ERROR $0: $*" >&2
  exit 1
}

# The comment at the top of run.sh, and the variables that it sets before it sources recipe.sh.
print_help() {
  sed -n '2,/^$/s/^# \{0,1\}//p' "$0"
  printf '\nUsage: ./run.sh [--name value ...]\n\nOptions, with their defaults:\n'
  sed -n '/^\. .*recipe\.sh/q; s/^\([a-z_]*\)=/  --\1 /p' "$0"
  cat <<'HELP'
  --train-cmd run.pl, --decode-cmd run.pl # how to run jobs; see cmd.sh
  --config FILE # lines of name=value; the command line overrides them

Kaldi's programs come from KALDI_ROOT (a built checkout or a conda prefix) or the PATH. Its scripts are
steps/ and utils/ in this folder, or else those of KALDI_ROOT, a checkout that need not be built.
HELP
}

# set_option FLAG VALUE: any variable that is set is an option. A Boolean stays one.
set_option() {
  local _name=${1#--}
  _name=${_name//-/_}
  [[ $_name =~ ^[a-z][a-z0-9_]*$ && -n ${!_name+set} ]] || fail "$1 is not an option; see --help"
  [[ ! ${!_name} =~ ^(true|false)$ || $2 =~ ^(true|false)$ ]] || fail "$1 $2: not allowed; give true or false"
  printf -v "$_name" %s "$2"
}

read_options() {
  local _given=()
  while [ $# -gt 0 ]; do
    case $1 in
      --help | -h) print_help && exit 0 ;;
      --*=*) fail "$1: not allowed; write ${1%%=*} ${1#*=}" ;;
      --*) [ $# -ge 2 ] || fail "$1 has no value; give one, or see --help" ;;
      *) fail "$1: this script takes only options, such as --corpus DIR; see --help" ;;
    esac
    if [ "$1" = --config ]; then
      [[ -f $2 && -r $2 ]] || fail "--config $2: cannot read it; give a file of name=value lines"
      # shellcheck source=/dev/null
      . "$2"
    else
      _given+=("$1" "$2")
    fi
    shift 2
  done
  set -- ${_given[@]+"${_given[@]}"}
  while [ $# -gt 0 ]; do set_option "$1" "$2" && shift 2; done
}
