// Loaded into each process that the demo starts, so that none outlives it, however it ends.
const die = (): void => void process.kill(process.pid, 'SIGKILL');
if (!process.connected) die();
process.on('disconnect', die);
process.channel?.unref();
