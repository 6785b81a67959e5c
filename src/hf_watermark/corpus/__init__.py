"""From files to records, through a job, to results. Notes for the user go to this package's logger."""
