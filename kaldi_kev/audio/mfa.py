"""Models of the Montreal Forced Aligner (MFA), and the dictionaries that come with them.

An acoustic model is a zip, or its unpacked folder. A zip comes from anywhere, so it is only ever read into memory,
and its names never become paths. MFA 3.4 and later keep a model as a bundle: a folder with `acoustic/` and
`dictionary/`.
"""

from __future__ import annotations

import contextlib
import json
import logging
import os
import re
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path, PurePosixPath
from typing import Any

from kaldi_kev.audio.aligner.lexicon import Pauses
from kaldi_kev.audio.aligner.mfcc import FrontEnd
from kaldi_kev.audio.corpus.formats.plaintext import read_text
from kaldi_kev.core.account import Account
from kaldi_kev.core.errors import KevError, UsageError, require
from kaldi_kev.core.memo import cached_property
from kaldi_kev.core.options import build, convert
from kaldi_kev.core.outputs import naming_failure, protect, writing_file
from kaldi_kev.kaldi.folders.experiment import SET_UP, ExperimentFolder
from kaldi_kev.kaldi.mfcc_options import MfccOptions
from kaldi_kev.kaldi.models import AcousticModel, open_model
from kaldi_kev.kaldi.streams import InMemory, open_input, present

logger = logging.getLogger(__name__)

_COPIED = ("dictionary/**/*", "g2p/**/*", "README.md", "LICENSE")  # from a bundle, into each speaker's
_MOST_BYTES = 1 << 30  # in a zip, unpacked
_MOST_FILES = 1000
_LARGEST_META = 1 << 20  # bytes
_MOST_SHRINKING = 50  # Models shrink by a tenth, and lexicon FSTs to a tenth.
_REMEDY = "give the zip of an MFA acoustic model"

# What MFA takes for Kaldi's options where the meta file lacks them. Each value also gives its option's type.
_MFCC = {
    "sample_frequency": 16000.0,
    "frame_shift": 10.0,
    "frame_length": 25.0,
    "dither": 0.0001,
    "preemphasis_coefficient": 0.97,
    "snip_edges": True,
    "num_mel_bins": 23,
    "low_freq": 20.0,
    "high_freq": 7800.0,
    "num_ceps": 13,
    "use_energy": False,
    "energy_floor": 1.0,
    "raw_energy": True,
    "cepstral_lifter": 22.0,
}
_META_NAMES = {"low_freq": "low_frequency", "high_freq": "high_frequency", "num_ceps": "num_coefficients"}
_PITCH = {  # each option's default, least and greatest value
    "min_f0": (50, 20, 200),
    "max_f0": (800, 201, 1500),
    "penalty_factor": (0.1, 0, 10),
    "delta_pitch": (0.005, 0.001, 0.1),
}


def is_mfa_model(path: Path) -> bool:
    """Tell an MFA model from a Kaldi folder, which may have a meta.json too, but with none of MFA's keys."""
    if path.is_file():
        return True
    for meta in filter(Path.is_file, (path / "meta.json", path / "meta.yaml")):
        with meta.open("rb") as stream:
            has_keys = re.search(rb"""\b(features|phones|architecture)["']?\s*:""", stream.read(_LARGEST_META))
        if has_keys or not any((path / name).exists() for name in SET_UP[:4]):
            return True
    return False


def _load_yaml(text: str | bytes) -> Any:
    """Parse YAML; None if it is damaged."""
    yaml = require("yaml", "host")
    with contextlib.suppress(yaml.YAMLError, RecursionError):
        # The base loader builds only strings, lists and dictionaries: no object, and no phone "no" is false.
        return yaml.load(text, yaml.BaseLoader)
    return None


def _read_zip(path: Path) -> dict[str, bytes]:
    with zipfile.ZipFile(path) as archive:
        entries = [entry for entry in archive.infolist() if not entry.filename.endswith("/")]
        size = sum(entry.file_size for entry in entries)
        if len(entries) > _MOST_FILES or size > min(_MOST_BYTES, (1 << 24) + _MOST_SHRINKING * path.stat().st_size):
            raise KevError(f"{path}: it claims {size} bytes in {len(entries)} files, too large for a model; {_REMEDY}")
        named = {}
        for entry in entries:
            name = PurePosixPath(entry.filename.replace("\\", "/"))
            if name.is_absolute() or ".." in name.parts or ":" in entry.filename:
                raise KevError(f"{path}: the name {entry.filename!r} leads outside its folder; {_REMEDY}")
            if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):  # Others inflate without bound.
                raise KevError(
                    f"{path}: {entry.filename!r} is compressed in an unusual way; unpack it, and give the folder"
                )
            named[name] = entry
        homes = [name.parent for name in named if name.name == "final.mdl"]
        if len(homes) != 1:
            raise KevError(f"{path}: it holds {len(homes)} files named final.mdl, not one; {_REMEDY}")
        files = {}
        for name, entry in named.items():
            if name.parent == homes[0]:
                with archive.open(entry) as stream:
                    files[name.name] = stream.read(entry.file_size + 1)
        return files


def _read_files(path: Path) -> dict[str, bytes]:
    """Read the files of a model, from its zip or its folder."""
    protect(str(path))
    try:
        if path.is_dir():
            return {
                file.name: file.read_bytes()
                for file in sorted(path.iterdir())
                if file.suffix != ".zip" and not file.name.startswith(".") and present(file) and file.is_file()
            }
        with open_input(path):  # This refuses a placeholder.
            return _read_zip(path)
    except (zipfile.BadZipFile, zlib.error, OSError, EOFError, RuntimeError, ValueError) as error:
        raise KevError(f"{path}: it is not a readable zip ({error}); {_REMEDY}, or an experiment folder") from None


class MfaModel(ExperimentFolder):
    """An MFA acoustic model, read into memory and seen as a Kaldi experiment folder. `packed` has its own files."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.packed = _read_files(path)
        for name in ("final.mdl", "tree"):
            if name not in self.packed:
                raise KevError(f"{path}: it has no {name}; {_REMEDY}")
        self.model_names: list[str] = [name for name in ("final.mdl", "final.alimdl") if name in self.packed]
        self.final_path = path / "final.mdl"
        self.si_path = path / self.model_names[-1]
        self.has_own_models = True
        self._meta = self._read_meta()
        features = self._meta.get("features")
        kind = features if isinstance(features, str) else self._setting("type", self._setting("feature_type", "mfcc"))
        if kind not in ("mfcc", "mfcc+deltas"):
            raise KevError(
                f"{path}: its features are {kind[:40]}, which cannot be computed here; give a model on MFCCs"
            )

    def _read_meta(self) -> Mapping[str, Any]:
        name = "meta.json" if "meta.json" in self.packed else "meta.yaml"
        load = json.loads if name == "meta.json" else _load_yaml
        raw = self.packed.get(name, b"{}")
        with contextlib.suppress(ValueError, RecursionError):
            meta = len(raw) <= _LARGEST_META and load(raw)
            if isinstance(meta, dict):
                return meta
        raise KevError(f"{self.path}: its {name} is damaged; download the model again")

    def _value(self, key: str, default: Any, section: str = "") -> Any:
        """Read a value of the `default`'s type from the meta file, or from one `section` of it."""
        table = self._meta.get(section) if section else self._meta
        value = table.get(key) if isinstance(table, dict) else None
        if value is None or value == "null":
            return default
        try:
            if isinstance(value, list | dict):
                raise UsageError
            return convert(key, str(value), type(default))
        except UsageError:
            raise KevError(f"{self.path}: {key} has a wrong value in its meta file; download the model again") from None

    def _setting(self, key: str, default: Any) -> Any:
        return self._value(key, default, "features")

    def _pitch(self) -> dict[str, Any] | None:
        if not self._setting("use_pitch", self._setting("pitch", False)):
            return None
        pitch = {name: self._setting(name, float(usual)) for name, (usual, _, _) in _PITCH.items()}
        if not all(least <= pitch[name] <= most for name, (_, least, most) in _PITCH.items()):
            raise KevError(f"{self.path}: its pitch options are out of range; download the model again")
        normalised = self._setting("normalize_pitch", True)
        old = self._value("version", "") < "2.0.6"
        return pitch | {
            "add_pov_feature": self._setting("use_voicing", True),
            "add_normalized_log_pitch": normalised,
            "add_delta_pitch": old or self._setting("use_delta_pitch", False),
            "add_raw_log_pitch": not normalised,
        }

    def front_end(self) -> FrontEnd:
        values = {name: self._setting(_META_NAMES.get(name, name), usual) for name, usual in _MFCC.items()}
        try:
            return FrontEnd(build(MfccOptions, values, "MFCCs"), self._pitch())
        except UsageError as error:
            raise KevError(f"{self.path}: its meta file has {error}") from None

    @property
    def silence_names(self) -> tuple[str, str]:
        """The optional silence, and the phone of unknown words."""
        return self._value("optional_silence_phone", "sil"), self._value("oov_phone", "spn")

    @property
    def default_dialect(self) -> str:
        return self._value("default", "", "dictionaries")

    def pauses(self) -> Pauses:
        """Read the probabilities of silence. As in MFA, 0 means none for the first, and no preference for the rest."""
        return Pauses(
            self._value("silence_probability", 0.5),
            self._value("initial_silence_probability", 0.5) or 0.5,
            self._value("final_silence_correction", 1.0) or 1.0,
            self._value("final_non_silence_correction", 1.0) or 1.0,
        )

    def dictionary(self, dialect: str) -> str:
        """Find the dialect's dictionary in this model's bundle, or else the default one; empty if there is none."""
        bundle = self.path.parent
        paths = {path.stem: str(path) for path in sorted(bundle.glob("dictionary/*.dict"))}
        wanted = dialect or self.default_dialect
        choices = ", ".join(paths)
        fitting = [name for name in paths if name.startswith((wanted, f"{self._value('language', '')}_{wanted}"))]
        if dialect and not fitting:
            raise UsageError(f"--dialect={dialect}: {bundle} has no such dictionary; choose among {choices}")
        if not paths:
            return ""
        path = paths.get(wanted) or paths[(fitting or list(paths))[0]]
        others = f"; --dialect chooses among {choices}" if len(paths) > 1 else ""
        logger.info("Using the model's dictionary %s%s", path, others)
        return path

    def phone_table(self, count: int) -> bytes:
        """Give the model's `phones.txt`. One that has none numbers its silences and then its phones, each sorted."""
        if "phones.txt" in self.packed:
            return self.packed["phones.txt"]
        listed = self._meta.get("phones")
        spoken = (
            sorted({phone for phone in listed if isinstance(phone, str)}) if isinstance(listed, list | dict) else []
        )
        for more in (["sp"], []) if "meta.yaml" in self.packed else ([], ["sp"]):
            silences = sorted({*self.silence_names, *more})
            for places in (["_B", "_E", "_I", "_S"], [""]):
                names = [name + place for name in silences for place in dict.fromkeys(["", *places])]
                names += [name + place for name in spoken if name not in silences for place in places]
                if len(names) == count:
                    lines = (f"{name} {number}\n" for number, name in enumerate(["<eps>", *names]))
                    return "".join(lines).encode(errors="replace")
        raise KevError(f"{self.path}: its meta file's {len(spoken)} phones do not make the model's {count}; {_REMEDY}")

    def kaldi_files(self) -> dict[str, bytes]:
        """Make Kaldi's set-up files, but for `phones.txt`. Frames are spliced if there is an LDA matrix."""
        files: dict[str, bytes] = {name: self.packed[name] for name in ("final.occs", "tree") if name in self.packed}
        front_end = self.front_end()
        pitch = ":".join(map(str, range(front_end.options.num_ceps, front_end.dim)))  # MFA appends it after CMVN.
        cmvn = f"--skip-dims={pitch}" if pitch else ""
        if not self._setting("uses_cmvn", True):
            cmvn = "--norm-means=false"
        files["cmvn_opts"] = f"{cmvn}\n".encode()
        if "lda.mat" in self.packed:
            left, right = (self._setting(f"splice_{side}_context", 3) for side in ("left", "right"))
            files["final.mat"] = self.packed["lda.mat"]
            files["splice_opts"] = f"--left-context={left} --right-context={right}\n".encode()
        return files

    @cached_property
    def _contents(self) -> dict[str, bytes] | None:  # type: ignore[override]
        count = len(self.final_model.transitions.topology.entry_of)
        return self.kaldi_files() | {"phones.txt": self.phone_table(count)}

    def _open(self, path: Path) -> AcousticModel:
        """Parse one of `model_names`, and let its bytes go: they are large, and every zip that we write has others."""
        return open_model(InMemory(str(path), self.packed.pop(path.name)))


def write_zip(path: Path, files: Mapping[str, bytes]) -> None:
    """Zip a model's files inside a folder of the zip's name, as MFA does. Models hardly shrink, so they are stored."""
    with writing_file(str(path)) as stream, naming_failure(path), zipfile.ZipFile(stream, "w") as archive:
        for name, data in sorted(files.items()):
            entry = zipfile.ZipInfo(f"{path.stem}/{name}")
            entry.external_attr = 0o644 << 16
            archive.writestr(entry, data, zipfile.ZIP_STORED if name.endswith("mdl") else zipfile.ZIP_DEFLATED, 1)


def bundled_files(bundle: Path) -> list[Path]:
    """List the files beside the acoustic model, which each speaker's bundle gets a copy of."""
    return [path for pattern in _COPIED for path in sorted(bundle.glob(pattern)) if path.is_file()]


def dictionary_named_by(path: str) -> str:
    """Resolve MFA's YAML list of speakers' dictionaries to the only one that it names. Any other path stays."""
    if not path.lower().endswith((".yaml", ".yml")):
        return path
    listed = _load_yaml(read_text(Path(path), Account()))
    if not (isinstance(listed, dict) and listed and all(isinstance(name, str) for name in listed.values())):
        raise KevError(f"{path}: it is YAML, but no list of speakers' dictionaries; give a dictionary as plain text")
    names = sorted(set(listed.values()))
    if len(names) > 1:
        raise KevError(
            f"{path}: it is MFA's YAML list of a dictionary for each speaker, and a run takes only one; "
            f"give --lexicon one of {', '.join(names[:5])}, with the speakers who use it"
        )
    for place in (Path(path).parent / names[0], Path(names[0])):
        if os.path.isfile(place):
            return str(place)
    raise KevError(
        f"{path}: it is MFA's YAML list of dictionaries, and {names[0]} is no file here; give that file's path"
    )
