"""Identifies the code behind a result, and loads that code where it is a user's.

A cell's *identity* is the name, the options and the source of its problem and of its method, with its budget. The
*source* of a class is its file and every file that this imports, except libraries. Each file is represented by a
*digest*, which is a hash of its syntax tree. `analysis.loading.identity` compares two identities.

A class comes from one of three places.

- A *built-in* class is installed on every worker. It has a version, and `certified.json` lists the digests that are
  known to behave as that version.
- A *plug-in* is a user's file. It is sent to the workers in a bundle with the files beside it that it imports.
- An *object* that was given to `harness.run` has no file. It is sent as a pickled *snapshot*. A hash of all that the
  pickle holds takes the place of its file's digest.

Digests are stored with the results. A change to how one is computed makes those results stale.
"""
