"""Describe this machine to asv without its host name, and print the name that it gets.

Run it by its path: it needs only asv. An argument, such as a GPU's model, is added to the name.
"""

import os
import platform
import re
import sys

from asv.machine import Machine, MachineCollection

if __name__ == "__main__":
    found = Machine.get_defaults()
    words = " ".join([platform.machine(), f"{os.cpu_count()} cores", *sys.argv[1:]])
    name = re.sub(r"\W+", "-", words.lower())
    # asv draws a line for each description, so it must not change with the kernel or a few bytes.
    ram = f"{int(found['ram']) / 1e9:.0f} GB" if found["ram"].isdigit() else ""
    MachineCollection.save(name, found | {"machine": name, "os": platform.system(), "ram": ram})
    print(name)
