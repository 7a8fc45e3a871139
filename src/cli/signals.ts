import { constants } from 'node:os';

/** The first process of a container ignores a signal that it has no listener for. This ends it, as any other would end. */
export function exitOnUnhandledSignals(): void {
  if (process.pid !== 1) return;
  for (const signal of ['SIGTERM', 'SIGINT'] as const)
    process.on(signal, () => process.listenerCount(signal) === 1 && process.exit(128 + constants.signals[signal]));
}

/** Stops on SIGTERM or SIGINT, and exits. A second signal does not wait. */
export function stopOnSignals(stop: () => Promise<void>): void {
  let stopping = false;
  const onSignal = (): void => {
    if (stopping) process.exit(1);
    stopping = true;
    void stop().finally(() => process.exit());
  };
  process.on('SIGTERM', onSignal).on('SIGINT', onSignal);
}

/** SIGUSR1 is httpd's graceful restart. Without a listener it would open Node's debugger. */
export function onReloadSignals(reload: () => Promise<void>): void {
  process.on('SIGHUP', reload).on('SIGUSR1', reload);
}
