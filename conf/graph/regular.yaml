name: regular
degree: 4
