import { systemClock } from '../base/clock.ts';
import { describeError } from '../base/errors.ts';
import { type Configuration, load, type Origin } from '../load/load.ts';
import type { Logger } from '../observe/log.ts';
import { keepHeapSmall } from './heap.ts';
import { openLog } from './open-log.ts';
import type { Call, FromWorker, Result, ToWorker } from './protocol.ts';
import { Worker } from './worker.ts';

function send(message: FromWorker, sent: () => void = () => {}): void {
  // If the primary is gone, node:cluster is about to end this process.
  process.send?.(message, undefined, undefined, sent);
}

function compile({ path, options, snapshot }: Origin): Configuration {
  const { configuration } = load(path, options, snapshot);
  if (!configuration) throw new Error('a worker could not compile the configuration');
  return configuration;
}

/** The life of a worker process, which does as the primary says. */
export function runWorkerProcess(): void {
  keepHeapSmall();
  let worker: Worker | undefined;
  let logger: Logger | undefined;
  let stopping: Promise<void> | undefined;
  const stop = (): Promise<void> => {
    stopping ??= (async () => {
      await worker?.stop();
      await logger?.sink.close();
      process.exit(0);
    })();
    return stopping;
  };

  async function answer(call: Call): Promise<Result> {
    if (call.name === 'start') {
      const surroundings = { clock: systemClock };
      const configuration = compile(call.origin);
      logger = openLog(configuration, call.settings, surroundings);
      worker = new Worker(configuration, call.settings, surroundings, logger, (message) =>
        send({ kind: 'cache', message }),
      );
      return { listening: await worker.listen() };
    }
    if (call.name === 'report') return { report: worker?.report() };
    if (call.name === 'reload') worker?.reload(compile(call.origin));
    else if (call.name === 'stop') await stop();
    else if (call.name === 'reopen-logs') {
      logger?.reopen();
      worker?.reopenLogs();
    }
    return {};
  }

  process.on('message', (message: ToWorker) => {
    if (message.kind === 'cache') worker?.cache.receive(message.message);
    else {
      void answer(message.call)
        .catch((error): Result => ({ problem: describeError(error) }))
        .then((result) => send({ kind: 'result', id: message.id, result }));
    }
  });
  // A terminal signals the whole process group; the primary acts on those for everyone.
  for (const signal of ['SIGINT', 'SIGHUP']) process.on(signal, () => {});
  process.on('SIGTERM', () => void stop());
  send({ kind: 'hello' });
}
