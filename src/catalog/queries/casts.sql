SELECT castsource, casttarget, castfunc, castcontext, castmethod FROM pg_cast
