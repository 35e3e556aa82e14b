"""The agreement test: fit the true model, and compare each output with a count or a second route.

``options`` lists what can be combined, and ``cover`` picks cases that hold every pair. ``truth``
gives a case its process, ``lives`` draws from it, and ``cohorts`` observes those lives as a study
would. The checks are in ``counts`` and ``routes``, ``run`` applies them, and ``ledger`` records
how they end. ``gate`` decides which cases are repeated, and keeps the verdicts. None of the
package's generators is used. ``python -m benchmarks.studies.agreement`` runs every case.
"""
