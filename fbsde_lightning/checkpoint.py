def stamp(*a): pass
