-- Reads the clock. Unlike TIME, a script is refused whenever Redis would refuse its writes.
return stamp
