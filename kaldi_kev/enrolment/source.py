"""The model that is enrolled on, whatever form it came in, with its features and its lexicon."""

from __future__ import annotations

import contextlib
import dataclasses
import logging
import tempfile
from collections.abc import Iterator
from pathlib import Path

from kaldi_kev.adaptation.model import AcousticModel, open_model
from kaldi_kev.core.account import Account
from kaldi_kev.core.errors import KevError, UsageError
from kaldi_kev.core.options import fields_of
from kaldi_kev.embedded.lexicon import Dictionary, LangLexicon, Lexicon, Pauses, Phones
from kaldi_kev.embedded.mfcc import FrontEnd, MfccOptions
from kaldi_kev.experiment.lang import Lang, read_phones
from kaldi_kev.experiment.speaker_folders import model_side_files
from kaldi_kev.experiment.system import ExperimentFolder, require
from kaldi_kev.interop import mfa
from kaldi_kev.interop.plaintext import read_text
from kaldi_kev.kaldi.options import flag
from kaldi_kev.kaldi.outputs import write_file

logger = logging.getLogger(__name__)


class PretrainedModel:
    """`system` is the model as an experiment folder. For an MFA model, that is a temporary one."""

    def __init__(
        self, path: Path, system: ExperimentFolder, packaged: mfa.MfaModel | None, lang: str, config: str
    ) -> None:
        self.path, self.system, self._mfa = path, system, packaged
        self._lang = Lang(lang) if lang else None
        # A model's features are its recipe's, two folders up.
        usual = (path / "mfcc.conf", path / "conf/mfcc.conf", path.resolve().parent.parent / "conf/mfcc.conf")
        self._config = config or ("" if packaged else next(map(str, filter(Path.is_file, usual)), ""))
        self.prefers_stored_features = not (config or packaged)
        front_end = packaged.front_end() if packaged else FrontEnd(MfccOptions(use_energy=False))
        options = MfccOptions.read(self._config) if self._config else front_end.options
        self.front_end = FrontEnd(
            dataclasses.replace(options, allow_downsample=True, allow_upsample=True), front_end.pitch
        )

    def check_front_end(self) -> None:
        """Call it if features are to be computed."""
        dim, wanted, pipeline = self.front_end.dim, self.system.si_model.gmm.dim, self.system.pipeline
        if not self._mfa and pipeline.misfit(dim, wanted) and not pipeline.misfit(dim + 3, wanted):
            raise KevError(
                f"{self.path}: it takes features of dimension {dim + 3}, so probably MFCCs and pitch; "
                "give a data folder with the features of steps/make_mfcc_pitch.sh, or the right --mfcc-config"
            )
        self.system.check_dimension(dim, self._config or ("the meta file" if self._mfa else "without --mfcc-config"))
        if self._config:
            logger.info("Computing the MFCCs of %s", self._config)
        elif not self._mfa:
            logger.warning("No --mfcc-config: assuming 16 kHz and --use-energy=false, as most recipes have them")

    def lexicon(self, dictionary: str, account: Account) -> Lexicon:
        system, lang = self.system, self._lang
        if lang and dictionary:
            raise UsageError("--lang and --lexicon both give the pronunciations; leave one out")
        if not dictionary:
            lang = lang or next(
                (Lang(path) for path in (self.path / "lang", self.path) if (path / "L.fst").exists()), None
            )
            if lang is None:
                raise UsageError(f"{self.path}: a model has no pronunciations; give --lexicon=FILE or --lang=DIR")
            require(lang.path / "L.fst", lang.path / "words.txt", lang.path / "phones.txt")
            lang.check_phones(system)
            self._lang = lang
            return LangLexicon(lang, system.final_model, read_phones(lang.path / "phones.txt"))
        if not (table := system.path / "phones.txt").exists():
            raise KevError(f"{self.path}: it has no phones.txt to name its phones; copy that there, or give --lang")
        Lang(system.path).check_phones(system)
        phones = Phones.guess(read_phones(table), table, *(self._mfa.silence_names if self._mfa else ()))
        lines = read_text(Path(dictionary), account).split("\n")
        return Dictionary(lines, dictionary, phones, self._mfa.pauses() if self._mfa else Pauses(), account)

    def _mfcc_config(self) -> bytes:
        usual = {name: field.default for name, field in fields_of(MfccOptions).items()}
        changed = {name: value for name, value in vars(self.front_end.options).items() if value != usual[name]}
        return "".join(f"{flag(name)}={str(value).lower()}\n" for name, value in changed.items()).encode()

    def files(self, model: AcousticModel, name: str, computed: bool) -> dict[str, bytes]:
        """A speaker's folder. `name` is the folder's own, and `computed` says whether the features were ours.

        A SAT system's two models both become the adapted one. With fMLLR on top it is about as good as an adapted
        SAT model, and it also works in one pass.
        """
        content = model.serialise(binary=True)
        models = {"final.mdl": content} | ({"final.alimdl": content} if self.system.has_two_models else {})
        origin = f"{self.system.si_path.name} of {self.path}"
        files = model_side_files(self.system, self._lang.path if self._lang else None, name=origin)
        if computed or self._config:
            files["mfcc.conf"] = self._mfcc_config()
        if self._mfa is None:
            return files | {"final.mdl": content}
        kept = {
            file: self._mfa.files[file] for file in ("meta.json", "meta.yaml", "lda.mat") if file in self._mfa.files
        }
        return files | kept | {"final.mdl": content, f"{name}.zip": self._mfa.zipped(name, models)}


@contextlib.contextmanager
def open_source(path: Path, lang: str, config: str) -> Iterator[PretrainedModel]:
    if not path.exists():
        raise KevError(f"{path}: no such model; give an experiment folder, or the zip of an MFA model")
    if not mfa.is_model(path):
        require(path / "final.mdl", path / "tree")
        yield PretrainedModel(path, ExperimentFolder(path), None, lang, config)
        return
    packaged = mfa.MfaModel(path)
    with tempfile.TemporaryDirectory() as scratch:
        try:
            for name, content in packaged.kaldi_files().items():
                write_file(Path(scratch, name), content)
            count = len(open_model(Path(scratch, "final.mdl")).transitions.topology.entry_of)
            write_file(Path(scratch, "phones.txt"), packaged.phone_table(count))
            yield PretrainedModel(path, ExperimentFolder(scratch), packaged, lang, config)
        except KevError as error:
            raise type(error)(str(error).replace(scratch, str(path))) from None
