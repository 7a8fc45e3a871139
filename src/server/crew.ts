import type { Hub, Member } from '../cache/hub.ts';
import type { Configuration } from '../load/load.ts';
import type { Logger } from '../observe/log.ts';
import type { Report } from '../observe/tally.ts';
import type { Listening, Settings, Surroundings } from './settings.ts';
import { Worker } from './worker.ts';

/** A server's workers, however many and wherever they run. */
export interface Crew {
  start(configuration: Configuration): Promise<Listening[]>;
  /** Rejects if the workers cannot run it; they then run `previous`. */
  reload(configuration: Configuration, previous: Configuration): Promise<void>;
  reopenLogs(): void;
  reports(): Promise<Report | undefined>[];
  isServing(): boolean;
  stop(): Promise<void>;
}

/** One worker, in this process. It talks to the hub by the same messages as any other. */
export function soloCrew(settings: Settings, surroundings: Surroundings, logger: Logger, hub: Hub): Crew {
  let worker: Worker | undefined;
  const member: Member = { send: (message) => worker?.cache.receive(message), expel: () => {} };
  return {
    start(configuration) {
      worker = new Worker(configuration, settings, surroundings, logger, (message) => hub.receive(member, message));
      hub.join(member);
      return worker.listen();
    },
    reload: async (configuration) => worker?.reload(configuration),
    reopenLogs: () => worker?.reopenLogs(),
    reports: () => (worker ? [Promise.resolve(worker.report())] : []),
    isServing: () => worker !== undefined,
    stop: async () => worker?.stop(),
  };
}
