""".slz files beside xz. Both are made at level 6."""

from functools import partial

from bench import mounts
from bench.programs import check, contents, digest, output_of
from bench.trial import Row, Trial, warmed


def read(trial: Trial, *, one_block: bool) -> None:
    file = warmed(trial.data.slz(one_block=one_block))
    with trial.on(mounts.sixfs(file)) as root:
        trial.read_through(root / file.stem, trial.data.log())


def read_with_xz(trial: Trial) -> None:
    file = warmed(trial.data.xz())
    with trial.timed():
        found = digest(output_of("xz", "-dc", "-T1", file))
    check(found, digest(contents(trial.data.log())))


XZ = "`xz -dc`, one thread"
ROWS = (
    Row(
        "slz-one",
        "read {log} from a .slz of one block",
        XZ,
        partial(read, one_block=True),
        read_with_xz,
    ),
    Row(
        "slz-many",
        "read {log} from a .slz of many blocks",
        XZ,
        partial(read, one_block=False),
        read_with_xz,
    ),
)
