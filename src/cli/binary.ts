// The entry point of the standalone binary, which is also its own worker.
import { WORKER_MARK } from '../server/workers/protocol.ts';

void (process.send && process.env[WORKER_MARK] ? import('../server/workers/worker-main.ts') : import('./main.ts'));
