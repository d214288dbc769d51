#!/usr/bin/env bash
# A study as a Slurm job array, with one GPU to a shard. DIR must be on a shared file system.
#
#     sbatch scripts/study.slurm SPEC.toml DIR
#     jaxcr study SPEC.toml --out DIR --merge     # once the array has ended
#
# If time runs out, submit it again: every shard resumes. For one job on several hosts instead,
# ask for --nodes in place of --array. One task to a node uses all of its cards:
#
#     srun jaxcr study "$1" --out "$2" --distributed
#
#SBATCH --job-name=jaxcr-study
#SBATCH --array=1-8
#SBATCH --gpus=1
#SBATCH --cpus-per-task=4
#SBATCH --mem=8G
#SBATCH --time=02:00:00
set -euo pipefail

exec jaxcr study "$1" --out "$2" --shard "$SLURM_ARRAY_TASK_ID/$SLURM_ARRAY_TASK_COUNT"
