"""The stochastic power flow: how likely each limit is to be broken."""
