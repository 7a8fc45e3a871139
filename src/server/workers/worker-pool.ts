import type { CacheCoordinator } from '../../cache/coordinator.ts';
import type { CacheWorker } from '../../cache/flush/rounds.ts';
import type { Logger } from '../../observe/log.ts';
import type { TailFilter } from '../../observe/tail.ts';
import type { Report } from '../../observe/worker-stats.ts';
import type { PermitHolder, PermitPool } from '../../render/admission/permit-pool.ts';
import type { Port } from '../ports.ts';
import type { Settings, SystemHooks } from '../settings.ts';
import type { Deployment } from './runtime.ts';
import { Worker } from './worker.ts';

/** What the workers share, which the primary keeps. */
export interface SharedState {
  readonly coordinator: CacheCoordinator;
  readonly permits: PermitPool;
  /** Takes what a worker has counted between its last regular report and its stop. */
  onLastReport(report: Report): void;
}

/** A server's workers, however many and wherever they run. */
export interface WorkerPool {
  /** How many workers have been replaced. */
  readonly restarts: number;
  /** Takes the ports over, and closes them at `stop`. */
  start(deployment: Deployment, ports: readonly Port[]): Promise<void>;
  /** Rejects if the workers cannot run it; they then run what they ran before. */
  reload(deployment: Deployment): Promise<void>;
  reopenLogs(): void;
  reports(filters: readonly TailFilter[]): Promise<Report | undefined>[];
  isServing(): boolean;
  drain(): void;
  stop(): Promise<void>;
}

/** One worker, in this process. It talks to the primary by the same messages as any other. */
export function inProcessPool(
  settings: Settings,
  hooks: SystemHooks,
  logger: Logger,
  { coordinator, permits, onLastReport }: SharedState,
): WorkerPool {
  let worker: Worker | undefined;
  let held: readonly Port[] = [];
  const link: CacheWorker & PermitHolder = {
    send: (message) => worker?.cache.receive(message),
    sendPermits: (message) => worker?.admission.receive(message),
    kill: () => {},
  };
  return {
    restarts: 0,
    async start(deployment, ports) {
      held = ports;
      worker = new Worker(deployment, settings, hooks, logger, {
        toCoordinator: (message) => coordinator.receive(link, message),
        // A farm may ask its render for something while the worker is still being built.
        toPermitPool: (message) =>
          worker ? permits.receive(link, message) : queueMicrotask(() => permits.receive(link, message)),
      });
      coordinator.join(link);
      for (const port of ports) await worker.acceptOn(port);
    },
    reload: async (deployment) => worker?.reload(deployment),
    reopenLogs: () => worker?.reopenLogs(),
    reports: (filters) => (worker ? [Promise.resolve(worker.report(filters))] : []),
    isServing: () => worker !== undefined,
    drain: () => worker?.drain(),
    async stop() {
      await worker?.stop();
      if (worker) onLastReport(worker.report([]));
      // Any that the worker did not get as far as accepting on. Closing a handle twice does no harm.
      for (const { handle } of held) handle.close();
    },
  };
}
