// The entry point of a worker process.
import { runWorkerProcess } from './worker-process.ts';

runWorkerProcess();
