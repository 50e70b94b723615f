# How each figure of the manual is drawn; scripts/draw_figures.py runs these.
# `run` is a Python script with its arguments. In it, {out} is a scratch folder, and {recordings}
# the folder of measured files. `keep` maps a file in {out} to its place under docs/.
shortwave:
  run: evaluate.py estimator=imm data={recordings}/hf_drm.npz output_dir={out}
  keep: {channel.png: figures/shortwave.png}
tracking:
  run: evaluate.py estimator=imm snr=20 output_dir={out}
  keep: {time.png: figures/tracking.png}
forecast:
  run: evaluate.py experiment=forecast output_dir={out}
  keep: {forecast.png: figures/forecast.png}
stress:
  run: evaluate.py experiment=stress output_dir={out}
  keep: {stress.png: figures/stress.png}
ici:
  run: evaluate.py experiment=ici output_dir={out}
  keep: {ici.png: figures/ici.png}
sionna:
  run: examples/sionna_bler.py {out}/bler.png
  keep: {bler.png: figures/sionna_bler.png}
papers:
  run: evaluate.py experiment=papers output_dir={out}
  keep: {comparison.png: papers/figures/papers_comparison.png}
ashour:
  run: evaluate.py experiment=ashour output_dir={out}
  keep: {"*.png": papers/figures/ashour_*.png}
balaga:
  run: evaluate.py experiment=balaga output_dir={out}
  keep: {"*.png": papers/figures/balaga_*.png}
banelli:
  run: evaluate.py experiment=banelli output_dir={out}
  keep: {"*.png": papers/figures/banelli_*.png}
ramesh:
  run: evaluate.py experiment=ramesh output_dir={out}
  keep: {"*.png": papers/figures/ramesh_*.png}
ye:
  run: evaluate.py experiment=ye output_dir={out}
  keep: {"*.png": papers/figures/ye_*.png}
