name: wireless
demand: null
