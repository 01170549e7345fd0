"""How far a fit is from the exact spline: the certificate, and cheap estimates of it."""
