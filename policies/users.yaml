# Who can log in to the proxy. The database knows none of these users.
#
# Each password here is the user's name followed by "-demo", so replace them all before you serve real data.
# `xds password` reads a password and prints the verifier to paste.
version: 1

users:
  alice:
    roles: [SalesRep, Developer]
    password: SCRAM-SHA-256$4096:uUn4+GMoU0n1972AOD0qJg==$THY7e6S+JVsAO/VOexMxATOCO3zKkH4jq6AOVZREJmU=:y1neLLWnVTcCFstGDDHHns2eaVGzmLncKcGt19kho88=
  bruno:
    roles: [SalesRep]
    password: SCRAM-SHA-256$4096:hp2z8UCBfXd6BOd7Fz79VQ==$j4Dps0CiOyESNirkrAQsKFj0Lx0D9ZzXdvJRO1Bva/0=:I+F5D27Yy9Q3ln+i4tx3pkmDavEbtWa6fUg/l8EYFbw=
  carmen:
    roles: [SalesManager]
    password: SCRAM-SHA-256$4096:uD8eFNySge2KJo8OIdlhig==$J9QkiQKCoSlSO0h1vKfduQbcNAgOYKGz43h92wcMlK4=:GYkgvz3ArsLsjxRToy4ANaSovE2k0F35gHhHvCAvKh4=
  shop:
    roles: [Shopper]
    # Pinned: this login can neither change nor clear its context.
    context: WebShop
    password: SCRAM-SHA-256$4096:EFpLGgNym5/dd8oO3Y1qwQ==$DEvlYeQ4eQ6ip8yqLwg0iWcGx6lTVJaZdOqXbZZAeSQ=:hGza6MLjrAk1VK0Eke9uxTLgpuM7/GPzOY2hjtqoZMY=
