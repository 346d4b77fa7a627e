# shellcheck shell=bash
# What the kev/ steps share. They source it; it is not a step.
#
# A step has three parts. `begin` reads its options. `plan` checks the inputs, shares the data among jobs, and says
# where to start. Then come the stages, in which `run` starts a pipe in each job; and `finish` moves the results out of
# $work, and says what was used and what was not. All judgement is in the module beside the step's script.

# shellcheck disable=SC2154  # cmd, dir and the like are set by the step, or by plan.

if [ -f ./path.sh ]; then
  # shellcheck source=/dev/null
  . ./path.sh
fi
export LC_ALL=C
# conda-forge's Kaldi has a threaded BLAS, whose idle threads can nearly double the CPU time of a pipe.
export OPENBLAS_NUM_THREADS=${OPENBLAS_NUM_THREADS:-1}
job_variables=(LC_ALL=C "OPENBLAS_NUM_THREADS=$OPENBLAS_NUM_THREADS") # A queue passes on nothing but the PATH.
graph_scales= # The graphs of transcripts carry no transition probabilities, unless a step sets this.

kev=$(command -v kaldi-kev) || kev=kaldi-kev
if [ -x "$(dirname "$0")/kaldi-kev" ]; then kev=$(dirname "$0")/kaldi-kev; fi

die() {
  echo "ERROR ($0) $*" >&2
  exit 1
}

note() { echo "$0: $*"; }

# The comment at the top of the step, then its options with their defaults. Those that the steps share
# with the commands are left empty in the scripts, and come from the package.
usage() {
  local shared
  shared=$("$kev" step defaults "$(basename "$0" .sh)" 2>/dev/null) || shared=
  sed -n '2,/^$/s/^# \{0,1\}//p' "$0" >&2
  echo "Options:" >&2
  sed -n '/^# Options\.$/,/^$/p' "$0" | awk -F'  *# ' -v shared="$shared" '
    BEGIN {
      for (i = split(shared, pairs, ";"); i; i--) {
        at = index(pairs[i], "=")
        usual[substr(pairs[i], 1, at - 1)] = substr(pairs[i], at + 1) } }
    NF > 1 {
      name = value = $1; sub(/=.*/, "", name); sub(/[^=]*=/, "", value)
      if (value == "") value = usual[name]
      gsub("_", "-", name)
      printf "  --%-30s %s\n", name " " value, $2 }' >&2
  exit "${1:-1}"
}

# The names of the step's options, as variables.
option_names() { sed -n '/^# Options\.$/,/^$/s/^\([a-z_]*\)=.*/\1/p' "$0"; }

# set_option FLAG VALUE
set_option() {
  local variable=${1#--}
  variable=${variable//-/_}
  case $1 in *=*) die "$1: a step's options are written --name value; write ${1%%=*} ${1#*=}" ;; esac
  case " $(option_names | xargs) " in *" $variable "*) ;; *) die "$1: no such option; see $0 --help" ;; esac
  if [ $# -lt 2 ]; then die "$1: it needs a value; write $1 VALUE"; fi
  case ${!variable}:$2 in
  true:true | true:false | false:true | false:false) ;;
  true:* | false:*) die "$1 $2: not a truth value; write true or false" ;;
  esac
  printf -v "$variable" %s "$2"
}

# Run the lines of the file $config, and see that each took effect. Any that Kaldi's scripts would pass over is named.
read_config() {
  local known='' name='' truths='' source
  for name in $(option_names); do
    case ${!name} in true | false) truths="$truths $name" ;; esac
  done
  source=$(absolute "$config")
  if grep -q $'\r\|^\xef\xbb\xbf' "$source"; then die "$config: it has Windows line ends or a byte-order mark; run dos2unix on it"; fi
  known=$(compgen -v | xargs)
  set -E
  trap 'if [ $? -gt 1 ]; then die "$config: a line did not take effect, as said above; write each as name=value"; fi' ERR
  # shellcheck source=/dev/null
  . "$source"
  trap - ERR
  set +E
  for name in $truths; do
    case ${!name} in true | false) ;; *) die "$config: $name=${!name} is not a truth value; write true or false" ;; esac
  done
  known="$known $(compgen -e | xargs)" # What it exports is for the programs.
  for name in $(compgen -v); do
    case " $known " in *" $name "*) continue ;; esac
    case $name in BASH* | PIPESTATUS | FUNCNAME | _) ;; *) note "ignoring $name in $config, which is no option of this step" ;; esac
  done
}

# begin COUNT WORD...: read the command line, and leave its COUNT positional arguments in $arguments.
# As in Kaldi, a --config file is shell code that sets options, and the command line overrides it.
begin() {
  local wanted=$1 place
  shift
  if [ "${1:-}" = --help ] || [ "${1:-}" = -h ]; then usage 0; fi
  echo "$0 $*"
  arguments=("$@")
  for ((place = 0; place < $#; place += 2)); do
    if [ "${arguments[place]}" != --config ]; then continue; fi
    config=${arguments[place + 1]:-}
    if [ ! -f "$config" ] || [ ! -r "$config" ]; then die "--config $config: it cannot be read; check the path"; fi
    read_config
  done
  while [[ ${1:-} == --* ]]; do
    case $1 in --help) usage 0 ;; --config) ;; *) set_option "${@:1:2}" ;; esac
    shift 2
  done
  if [ $# -ne "$wanted" ]; then usage; fi
  arguments=("$@")
  set -euo pipefail
}

# Check $cmd. Where Kaldi's run.pl is not installed, we run the jobs on this machine ourselves.
find_job_runner() {
  local runner options
  read -r runner options <<<"$cmd"
  if command -v "$runner" >/dev/null; then return; fi
  if [ "${runner##*/}" != run.pl ]; then
    die "--cmd '$cmd': no such program; put Kaldi's utils/ on the PATH, or leave the option out to run the jobs here"
  fi
  cmd="$kev step run $options"
}

# Options of Kaldi's scripts that mean nothing here.
ignore() {
  local name
  for name in "$@"; do
    if [ -n "${!name}" ]; then note "ignoring --${name//_/-}, which has no meaning for this step"; fi
  done
}

# A path from the root, whether it exists or not. Only GNU's realpath can do that.
absolute() { case $1 in /*) echo "$1" ;; *) echo "$(pwd -P)/$1" ;; esac }

# Lock $dir until the step and its jobs have ended. The lock is on the record of the files that are ours.
claim() {
  local folder=$dir
  made=() scratch='' unrecorded=false
  while [ ! -e "$folder" ] && [ ! -L "$folder" ]; do made+=("$folder") && folder=$(dirname -- "$folder"); done
  if [ -e "$dir" ] && [ ! -d "$dir" ]; then die "$dir: it is a file; give a new folder"; fi
  if ! { mkdir -p -- "$dir" && : >>"$dir/.kev-record"; } 2>/dev/null; then
    die "$dir: cannot be written; check the folder, its permissions and its free space"
  fi
  exec 9>>"$dir/.kev-record"
  "$kev" step lock "$dir" 9 || exit 1
  trap release EXIT
}

# However the step ends, record what its jobs wrote. If that is nothing, leave no trace.
release() {
  if $unrecorded; then "$kev" step record "$work" || true; fi
  if [ -n "$scratch" ]; then rm -rf "$scratch"; fi
  if [ ! -s "$dir/.kev-record" ]; then
    rm -f -- "$dir/.kev-record"
    if [ ${#made[@]} -gt 0 ]; then rmdir -- "${made[@]}" 2>/dev/null || true; fi
  fi
}

# plan STEP: hand the arguments and every option to the planner, and take over the ones that it sets.
# run.pl and most scoring scripts leave paths unquoted, and replace JOB in them. So a folder with an
# odd name is used through a link in $scratch, whose own name is the same when the step resumes.
plan() {
  local name status=0
  claim
  plain_dir=$dir scratch=$dir/.kev-plan
  case $dir in -* | *JOB* | *[!A-Za-z0-9_./+-]*)
    scratch=.kev-$(cksum <<<"$(absolute "$dir")" | tr -d ' ')
    if [ ! -w . ]; then
      if [[ ${cmd%% *} != *run.pl ]]; then die "$dir: a queue's jobs cannot name it from here; use only letters, digits and _./+-"; fi
      scratch=${TMPDIR:-/tmp}/$scratch
    fi
    plain_dir=$scratch/dir
    ;;
  esac
  rm -rf "$scratch" && mkdir "$scratch"
  if [ "$plain_dir" != "$dir" ]; then ln -s "$(absolute "$dir")" "$plain_dir"; fi
  case $kev in *JOB* | *[!A-Za-z0-9_./+-]*)
    ln -s "$(absolute "$kev")" "$scratch/kaldi-kev"
    kev=$scratch/kaldi-kev
    ;;
  esac
  find_job_runner
  work=$plain_dir/split
  {
    printf 'step=%s\0' "$1"
    for name in dir plain_dir data lang src_dir method_opts $(option_names); do printf '%s=%s\0' "$name" "${!name-}"; done
  } >"$scratch/request"
  # shellcheck disable=SC2086  # $cmd may hold options.
  $cmd "$scratch/plan.log" env "${job_variables[@]}" "$kev" step plan "$scratch" 2>"$scratch/cmd.log" || status=$?
  touch "$scratch/plan.log"
  sed '/^#/d' "$scratch/plan.log" >&2
  if [ $status -ne 0 ] && grep -q '^ERROR (kaldi-kev' "$scratch/plan.log"; then exit 1; fi
  if [ $status -ne 0 ] || [ ! -f "$scratch/variables" ]; then
    cat "$scratch/cmd.log" >&2
    name=$(mktemp "$dir/plan.log.XXXX") && cat "$scratch"/{plan,cmd}.log >"$name"
    die "$name: the planning job failed without saying why, as when it is killed or lost; see that log, and check --cmd"
  fi
  # shellcheck source=/dev/null
  . "$scratch/variables"
  if [ "$stage" != finished ]; then unrecorded=true; fi
}

# run NAME JOBS COMMAND...: with JOB for the job's number, and \| for a pipe.
# run.pl and queue.pl set no pipefail, so the command sets it. In it, `lenient` before one of Kaldi's
# programs lets that end with status 1, "nothing done": no job may fail just for its share of the data.
# A single job gets no range, since some queues refuse an array of one.
run() {
  local jobs=("JOB=1:$2" "$plain_dir/log/$1.JOB.log") words=("${@:3}")
  if [ "$2" -eq 1 ]; then jobs=("$plain_dir/log/$1.1.log") words=("${words[@]//JOB/1}"); fi
  rm -f "$plain_dir/log/$1".[0-9]*.log
  # shellcheck disable=SC2016,SC2086
  $cmd --num-threads "$num_threads" "${jobs[@]}" \
    set -o pipefail \; export "${job_variables[@]}" \; lenient \(\) \{ '"$@"' \|\| return '$(($?==1?0:$?))' \; \} \; "${words[@]}" \
    \|\| \{ echo '\#' Statuses: '${PIPESTATUS[*]}' \; exit 1 \; \} ||
    { "$kev" step explain "$dir" "$1" || exit 1; }
  echo "$1" >>"$work/stages_run"
}

# due N: succeed if stage N is to be run. Getting this far shows that the stages before it are done.
due() {
  if [ "$stage" = finished ] || [ "$1" -lt "$stage" ]; then return 1; fi
  echo "$1" >"$work/stages_done" || die "$work: cannot be written; check its free space"
}

# Publish the results.
finish() {
  if [ "$stage" = finished ]; then return; fi
  "$kev" step finish "$work" || {
    if [ $? -eq 137 ]; then die "$dir: publishing the results was killed, perhaps for its memory; resume with --stage"; fi
    exit 1
  }
  if ${skip_scoring:-true}; then unrecorded=false && rm -f -- "$dir/.kev-running"; fi
}

# Accumulate the speech of speakers who are shared among several jobs, with the labels of round $1.
accumulate_shared() {
  if $shares_speakers; then run "observe_$1" "$nj" "${feats[@]}" \| "$kev" step accumulate "$work" JOB "$1"; fi
}

# Learn what the speakers share, from the labels of round $1. The last round starts from there.
learn_cohort() {
  if ! $has_cohort; then return; fi
  run cohort 1 "$kev" step cohort "$work" JOB "$1"
  if [ -s "$work/cohort_said" ]; then note "$(cat "$work/cohort_said")"; fi
}

# Compile each job's transcripts into graphs.
compile_graphs() {
  # shellcheck disable=SC2086  # Several options.
  run graphs "$nj" lenient compile-train-graphs $graph_scales "--read-disambig-syms=$lang/phones/disambig.int" \
    "$tree" "$model" "$lexicon" "ark:$work/JOB/text.int" ark:- \| gzip -1n \> "$work/fsts.JOB.gz"
}

# Estimate each speaker's transform from the labels of round $1.
estimate_transforms() {
  accumulate_shared "$1"
  run "transforms_$1" "$nj" "${feats[@]}" \| "$kev" step transforms "$work" JOB "$1"
}

# Set $own and $pipe to the model and the features that align for round $1: first the SI model, or a coarse
# copy of a large one, and later final.mdl behind the transforms of the round before.
choose_model() {
  if [ ! -f "$work/fsts.1.gz" ]; then compile_graphs; fi # A finished run keeps no second copy of them.
  own=$first_model pipe=("${feats[@]}")
  if [ "$1" -gt 1 ]; then
    own=$final_model
    pipe+=(\| transform-feats "--utt2spk=ark:$work/JOB/utt2spk" "ark:$work/trans.JOB" ark:- ark:-)
  fi
  if [ -n "$boosted_phones" ]; then own="gmm-boost-silence --boost=$boost_silence $boosted_phones $own - |"; fi
}

# Align for round $1. kev/adapt.sh may have utterances without a transcript, which it decodes.
align() {
  local own pipe own_beam=$beam
  note "aligning, pass $1"
  if [ "$1" -eq 1 ]; then own_beam=$first_pass_beam; fi
  choose_model "$1"
  if $has_untranscribed; then
    decode_untranscribed "$1"
    pipe+=(\| lenient subset-feats "--include=$work/JOB/text.int" ark:- ark:-)
  fi
  # shellcheck disable=SC2086  # Several options.
  run "align_$1" "$nj" "${pipe[@]}" \| \
    lenient gmm-align-compiled $scale_opts "--beam=$own_beam" "--retry-beam=$retry_beam" "--careful=$careful" \
    "$own" "'ark:gunzip" -c "$work/fsts.JOB.gz|'" ark,o:- ark:- \| gzip -n \> "$work/ali_$1.JOB.gz"
}

# Write each speaker's profile, with the last alignments or the posteriors of round $1.
write_profiles() {
  note "writing profiles"
  rm -rf "$work/profiles" && mkdir "$work/profiles"
  run profiles "$nj" "$kev" step profiles "$work" JOB "$1"
}

# Refine the boundaries of the alignments for round $1, which are the last.
refine_boundaries() {
  note "placing the boundaries"
  run refine "$nj" "${feats[@]}" \| "$kev" step refine "$work" JOB "$1" \| gzip -n \> "$work/ali.JOB.gz"
}
