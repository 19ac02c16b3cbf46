"""DICOMweb over an owner's datasets and results, and the routes that send a result to a peer."""

from tomoserve_api.dicomweb import peers, rendered, retrieve, search, store

routers = [store.router, search.router, retrieve.router, rendered.router, peers.router]
