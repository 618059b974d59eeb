from pathlib import Path

from wattflock.flags.options import Json
from wattflock.output import print_result, writing
from wattflock_simulator.samples.files import make_samples, write_samples


def samples(folder: Path = Path("samples"), /, *, as_json: Json = False) -> None:
    """Write small synthetic files of prices, loads, signals and equipment, for the examples of the other commands.

    No file is ever overwritten. If the folder has a sample's name with other contents, nothing is written.

    Example: `wattflock samples`

    Parameters
    ----------
    folder
        Where to write the files. The folder is made if it does not exist.
    """
    made = make_samples()
    with writing(folder):
        write_samples(made, folder)
    descriptions = {sample.name: sample.description for sample in made}
    if as_json:
        print_result({"folder": str(folder), "synthetic": True, "files": descriptions}, as_json=True)
        return
    print(f"The folder {folder} has these synthetic files:")
    width = max(map(len, descriptions))
    for name, description in descriptions.items():
        print(f"  {name:{width}}  {description}")
