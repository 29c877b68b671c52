"""The statistics: functions from `Results` to tidy frames. docs/results.md defines each one."""
