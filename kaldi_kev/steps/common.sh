# shellcheck shell=bash
# What the kev/ steps share. They source it; it is not a step.
#
# A stage is a shell function. run_jobs saves the functions and the variables named in $exported
# to a script, and hands $cmd that script. So every pipe runs under pipefail, which run.pl and
# queue.pl do not set, and no id or path passes through a second round of shell parsing.

# shellcheck disable=SC2154  # cmd, dir and the like are set by the step.

if [ -f ./path.sh ]; then
  # shellcheck source=/dev/null
  . ./path.sh
fi
export LC_ALL=C

kev=kaldi-kev
if [ -x "$(dirname "$0")/kaldi-kev" ]; then kev=$(dirname "$0")/kaldi-kev; fi
exported=(kev dir)

die() {
  echo "ERROR ($0) $*" >&2
  exit 1
}

note() { echo "$0: $*"; }

# The comment at the top of the step, then its options with their defaults.
usage() {
  sed -n '2,/^$/s/^# \{0,1\}//p' "$0" >&2
  echo "Options:" >&2
  sed -n '/^# Options\.$/,/^$/p' "$0" | awk -F'  *# ' 'NF > 1 {
    split($1, part, "="); gsub("_", "-", part[1]); printf "  --%-30s %s\n", part[1] " " part[2], $2 }' >&2
  exit "${1:-1}"
}

# Called after the options are parsed, since Kaldi's parser is not written for set -u.
begin() {
  if [ "$1" -ne "$2" ]; then usage; fi
  set -euo pipefail
}

require() {
  local file
  for file in "$@"; do
    [ -f "$file" ] || die "$file: no such file; check the arguments, and run the stage that makes it"
  done
}

same_phones() {
  if [ -f "$1" ] && [ -f "$2" ] && ! cmp -s <(phone_list "$1") <(phone_list "$2"); then
    die "$1: its phones differ from $2; use the lang folder that the model was trained with"
  fi
}

phone_list() { tr -d '\r' <"$1" | awk 'NF && $1 !~ /^#/ { print $1, $2 }'; }

# The words of an option file such as cmvn_opts, or nothing if there is none.
words_of() {
  if [ ! -f "$1" ]; then return; fi
  if [ "$(tr -dc '\000' <"$1" | wc -c)" -gt 0 ]; then
    die "$1: the text is UTF-16; convert it with: iconv -f UTF-16 -t UTF-8"
  fi
  sed $'1s/^\xef\xbb\xbf//; s/#.*//' "$1" | tr '\r\t\n' '   ' | xargs
}

# run.pl and most scoring scripts leave paths unquoted, and replace JOB in them. Set variable $1 to a
# name for folder $2 that is safe with them: its own, or a link that lasts as long as this step.
plain_name() {
  local link=.kev-$$/$1
  case $2 in
    *JOB* | *[!A-Za-z0-9_./+-]*)
      trap 'rm -rf ".kev-$$"' EXIT
      mkdir -p ".kev-$$"
      ln -sfn "$(cd "$2" && pwd)" "$link"
      ;;
    *) link=$2 ;;
  esac
  printf -v "$1" %s "$link"
}

# Make $dir, which must not be one of the folders given.
prepare() {
  local input
  case $dir in *[,\|]*) die "$dir: Kaldi cannot name tables under this folder; avoid commas and | in its name" ;; esac
  for input in "$data" "$@"; do
    if [ "$dir" -ef "$input" ]; then die "$dir: it is also an input; give a new folder"; fi
  done
  require "$data/feats.scp" "$data/utt2spk"
  mkdir -p "$dir/log"
  plain_name plain_dir "$dir"
}

# Share the data among jobs, after use_features, and reduce $nj if need be. Options go to split-data.
split_data() {
  split_args=("$@" "--needs-cmvn=$needs_cmvn" "$data" "$nj" "$dir/split")
  exported+=(split_args)
  run_jobs split divide 1
  nj=$(cat "$dir/split/num_jobs")
  if [ "$stage" -gt 0 ] && [ -f "$dir/num_jobs" ] && [ "$(cat "$dir/num_jobs")" != "$nj" ]; then
    die "$dir: earlier stages ran with $(cat "$dir/num_jobs") jobs; resume with that --nj, or from --stage 0"
  fi
  keep "$dir/num_jobs" echo "$nj"
}

divide() { "$kev" split-data "${split_args[@]}"; }

# Set $parts to the files of each job in a folder: job_files exp/tri1 ali. .gz
job_files() {
  local job
  require "$1/num_jobs"
  parts=()
  for job in $(seq "$(words_of "$1/num_jobs")"); do parts+=("$1/$2$job${3:-}"); done
  require "${parts[@]}"
}

# Take the feature pipeline from experiment folder $1, and fMLLR transforms from $2 unless it is empty.
use_features() {
  cmvn_opts=$(words_of "$1/cmvn_opts")
  delta_opts=$(words_of "$1/delta_opts")
  splice_opts=$(words_of "$1/splice_opts")
  lda=
  if [ -f "$1/final.mat" ]; then lda=$1/final.mat; fi
  needs_cmvn=true
  case " $cmvn_opts " in *" --norm-means=false "*) needs_cmvn=false ;; *) require "$data/cmvn.scp" ;; esac
  transforms=
  if [ -n "$2" ]; then
    job_files "$2" trans.
    transforms=$dir/transforms.ark
    cat "${parts[@]}" >"$transforms"
  fi
  exported+=(cmvn_opts delta_opts splice_opts lda transforms)
}

# Set $model and $space from experiment folder $1. A SAT system has a second pair for features without fMLLR.
use_model() {
  model=$1/final.mdl
  space=$1/final.space
  if [ -f "$1/final.alimdl" ] && [ -z "$transforms" ]; then
    model=$1/final.alimdl
    space=$1/final.alispace
    note "no --transform-dir on a SAT system, so $model is adapted"
  fi
  require "$model"
  exported+=(model space)
}

# Set $adapt_args for `kaldi-kev adapt`, given the silence phones in file $1.
use_method() {
  require "$1"
  read -ra adapt_args <<<"$adapt_opts"
  adapt_args+=(--allow-empty=true "--num-threads=$num_threads" "--silence-phones=$(words_of "$1")")
  if [ -n "$method" ]; then adapt_args+=("--method=$method"); fi
  case $method in
    map | mllr | mllr-map | krr) ;;
    *)
      if $use_space && [ -f "$space" ]; then
        adapt_args+=("--space=$space")
      else
        note "adapting without a speaker space; kev/train.sh makes $space"
      fi
      ;;
  esac
  exported+=(adapt_args)
}

# Copy what makes folder $1 an experiment folder, but for the models, into $dir.
copy_setup() {
  local name
  for name in cmvn_opts delta_opts splice_opts final.mat full.mat phones.txt "${@:2}"; do
    if [ -f "$1/$name" ]; then keep "$dir/$name" cat "$1/$name"; else rm -f "$dir/$name"; fi
  done
}

# Write a command's output to file $1, whole or not at all.
keep() {
  "${@:2}" >"$1.part"
  mv "$1.part" "$1"
}

# The rest runs inside jobs, where $job is the job's number and $split its share of the data.

features() {
  local cmvn delta splice
  read -ra cmvn <<<"$cmvn_opts"
  read -ra delta <<<"$delta_opts"
  read -ra splice <<<"$splice_opts"
  apply-cmvn ${cmvn[@]+"${cmvn[@]}"} "--utt2spk=ark:$split/utt2spk" "scp:$split/cmvn.scp" "scp:$split/feats.scp" ark:- |
    if [ -n "$lda" ]; then
      splice-feats ${splice[@]+"${splice[@]}"} ark:- ark:- | transform-feats "$lda" ark:- ark:-
    else
      add-deltas ${delta[@]+"${delta[@]}"} ark:- ark:-
    fi |
    if [ -n "$transforms" ]; then
      transform-feats "--utt2spk=ark:$split/utt2spk" "ark:$transforms" ark:- ark:-
    else
      cat
    fi
}

# An rspecifier for what function $1 prints. Kaldi only warns when such a command fails, so the
# failure is left in a file, which `landed` looks for.
from() { echo "ark:bash $script $job $1 |"; }

# Give files written as NAME.part their names, if everything that fed them succeeded.
# shellcheck disable=SC2120  # The steps give it arguments.
landed() {
  local file
  if [ -e "$failed" ]; then die "a program that feeds this job failed; see above"; fi
  for file in "$@"; do mv "$file.part" "$file"; done
}

job_main() {
  job=$1
  split=$dir/split/$job
  failed=$script.$job.failed
  if [ $# -gt 1 ]; then
    # 141 is SIGPIPE: the reader had all that it wanted.
    trap 'case $? in 0 | 141) ;; *) : >"$failed" ;; esac' EXIT
    "$2"
  else
    rm -f "$failed"
    "$task"
    # shellcheck disable=SC2119
    landed
  fi
}

# run_jobs LOG-NAME FUNCTION [NUMBER-OF-JOBS]
run_jobs() {
  local script=$plain_dir/log/$1.sh task=$2 job
  {
    echo 'set -euo pipefail'
    declare -p script task "${exported[@]}"
    declare -f
    echo 'job_main "$@"'
  } >"$script"
  # shellcheck disable=SC2086  # $cmd may hold options.
  $cmd --num-threads "${num_threads:-1}" "JOB=1:${3:-$nj}" "$plain_dir/log/$1.JOB.log" bash "$script" JOB ||
    die "$dir/log/$1.*.log: a job failed ($(cat "$dir/log/$1".*.log | grep -m 1 '^ERROR' || true)); fix that, and resume with --stage"
  # Show what was skipped or left unadapted, which nobody would look for in the logs of a step that worked.
  for job in $(seq "${3:-$nj}"); do grep '^WARNING (kaldi-kev' "$dir/log/$1.$job.log" || true; done | tail -n 5 >&2
}

# One job may find nothing usable, or results would depend on --nj. If all of them did, remove what
# they wrote and stop: refuse_idle LOG-NAME FILE...
refuse_idle() {
  local job warning
  for job in $(seq "$nj"); do
    warning=$(grep -m 1 '^WARNING.*no usable utterance in common' "$dir/log/$1.$job.log") || return 0
  done
  rm -f "${@:2}"
  die "$dir/log/$1.*.log: no job had anything to work on: ${warning#*) }"
}
