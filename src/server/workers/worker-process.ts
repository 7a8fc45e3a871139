import { systemClock } from '../../base/clock.ts';
import { describeError, onUncaughtError, stackOf } from '../../base/errors.ts';
import { whenReady } from '../../base/promises.ts';
import { readVersion } from '../../base/version.ts';
import type { TcpHandle } from '../../listener/transport/tcp.ts';
import { load } from '../../load/load.ts';
import type { Logger } from '../../observe/log.ts';
import { keepCompiledCodeWhenIdle, keepHeapSmall, tuneYoungGenerationForRequests } from '../heap.ts';
import { openWorkerLog } from '../open-log.ts';
import type { Settings } from '../settings.ts';
import type { Call, CallResult, DeploymentData, FromWorker, ToWorker } from './protocol.ts';
import type { Deployment } from './runtime.ts';
import { Worker } from './worker.ts';

function sendToPrimary(message: FromWorker): void {
  // If the primary is gone, this process is about to end too.
  process.send?.(message, undefined, undefined, () => {});
}

function compile({ source, certificates }: DeploymentData): Deployment {
  const { configuration } = load(source.path, source.options, source.snapshot);
  if (!configuration) throw new Error('a worker could not compile the configuration');
  return { configuration, certificates };
}

/** The life of a worker process, which does as the primary says. */
export function runWorkerProcess(): void {
  keepHeapSmall();
  tuneYoungGenerationForRequests();
  keepCompiledCodeWhenIdle();
  let worker: Worker | undefined;
  let logger: Logger | undefined;

  function start(data: DeploymentData, settings: Settings): void {
    const hooks = { clock: systemClock };
    const deployment = compile(data);
    logger = openWorkerLog(deployment.configuration, settings, hooks);
    worker = new Worker(deployment, settings, hooks, logger, {
      toCoordinator: (message) => sendToPrimary({ kind: 'cache', message }),
      toPermitPool: (message) => sendToPrimary({ kind: 'permits', message }),
    });
  }

  async function stop(): Promise<CallResult> {
    await worker?.stop();
    await logger?.sink.close();
    return { report: worker?.report([]) };
  }

  function answer(call: Call, handle: TcpHandle | undefined): CallResult | Promise<CallResult> {
    if (call.name === 'report') return { report: worker?.report(call.filters) };
    if (call.name === 'stop') return stop();
    if (call.name === 'exit') process.exit(0);
    if (call.name === 'listen' && worker && handle)
      return worker.acceptOn({ handle, listening: call.listening }).then(() => ({}));
    if (call.name === 'accept' && handle) worker?.listener.accept(handle, call.isSecure, call.hasMore);
    else if (call.name === 'start') start(call.deployment, call.settings);
    else if (call.name === 'reload') worker?.reload(compile(call.deployment));
    else if (call.name === 'drain') worker?.drain();
    else if (call.name === 'reopen-logs') {
      logger?.reopen();
      worker?.reopenLogs();
    }
    return {};
  }

  process.on('message', (message: ToWorker, handle: unknown) => {
    if (message.kind === 'cache') worker?.cache.receive(message.message);
    else if (message.kind === 'permits') worker?.admission.receive(message.message);
    else {
      const reply = (result: CallResult): void => sendToPrimary({ kind: 'result', id: message.id, result });
      const fail = (error: unknown): void => reply({ problem: describeError(error) });
      try {
        // The primary sends no other kind of handle.
        Promise.resolve(whenReady(answer(message.call, handle as TcpHandle | undefined), reply)).catch(fail);
      } catch (error) {
        fail(error);
      }
    }
  });
  onUncaughtError((error) => {
    if (!logger) process.exit(1);
    logger.notify('error', `an error was not caught, so this worker will be replaced: ${stackOf(error)}`, 'uncaught');
    sendToPrimary({ kind: 'replace-me', cause: 'an uncaught error' });
  });
  // A terminal or a service manager may signal every process. The primary acts on that for all, with its drain.
  for (const signal of ['SIGINT', 'SIGHUP', 'SIGUSR1']) process.on(signal, () => {});
  process.on('SIGTERM', () => sendToPrimary({ kind: 'replace-me', cause: 'SIGTERM' }));
  process.on('disconnect', () => process.exit(1));
  sendToPrimary({ kind: 'hello', version: readVersion() });
}
