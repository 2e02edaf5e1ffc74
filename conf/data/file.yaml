# Like `example`, but it insists on a path.
path: ""
