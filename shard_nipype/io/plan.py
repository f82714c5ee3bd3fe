"""`plan_dataset` and `plan_files` for Python callers."""

from shard_nipype.arguments import public
from shard_nipype.planning import plan

plan_dataset = public(plan.plan_dataset)
plan_files = public(plan.plan_files)
