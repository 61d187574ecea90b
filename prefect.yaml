name: nightcast
