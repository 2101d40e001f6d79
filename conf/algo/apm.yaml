name: apm
