K = dict(fade=.85, ps=.3, pu=.55, rate=.8, loc=.003, shrink=.75, big=5., share=.05, forget=.5, b=.01, q=.2, qmin=.02, frac=.4, rough=.3, asize=1e-3)
