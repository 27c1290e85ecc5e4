// An empty script, but for the one byte that says it has started.
process.getBuiltinModule('fs').writeSync(1, '\n');
