"""Drawing each subject's unseen path forward in time, all layers together, given what was seen of them.

The compiled code names its indices alike throughout: `d` is a draw of the parameters, `s` a subject, `k` a visit, and
`p` and `q` are processes, which are the endpoints that have events of their own.
"""
