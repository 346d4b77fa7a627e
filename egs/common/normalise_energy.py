"""Take each utterance's peak from its log energy. A filter of feature archives in text form."""

import sys

rows: list[list[str]] = []
for line in sys.stdin:
    if "[" in line:
        print(line, end="")
        continue
    rows.append(line.split())
    if rows[-1][-1] == "]":
        peak = max(float(row[0]) for row in rows)
        print("\n".join(" ".join([f"{float(row[0]) - peak:.7g}", *row[1:]]) for row in rows))
        rows.clear()
