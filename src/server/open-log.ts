import { describeError } from '../base/errors.ts';
import type { Level } from '../base/notify.ts';
import type { CompiledConfiguration } from '../load/load.ts';
import { Logger } from '../observe/log.ts';
import { checkLogPath, LogFile } from '../observe/log-file.ts';
import type { Settings, SystemHooks } from './settings.ts';

/** Flags win over directives. */
export function logLevelOf({ site }: CompiledConfiguration, settings: Settings): Level {
  return settings.logLevel ?? site?.options.logLevel ?? 'info';
}

/** Undefined for standard output. */
function logFileOf({ site }: CompiledConfiguration, settings: Settings): string | undefined {
  const file = settings.logFile ?? site?.options.logFile;
  return file === '-' ? undefined : file;
}

function orClearError<Result>(open: () => Result): Result {
  try {
    return open();
  } catch (error) {
    throw new Error(`cannot open the log: ${describeError(error)}`);
  }
}

/** Throws one clear line if the log cannot be opened. */
export function openLog(
  configuration: CompiledConfiguration,
  settings: Settings,
  { clock, sink }: SystemHooks,
): Logger {
  const lines = sink ?? orClearError(() => new LogFile(logFileOf(configuration, settings)));
  return new Logger(lines, logLevelOf(configuration, settings), settings.logFormat, clock);
}

/** A log may have become unwritable since the start, as after a rotation, and that must not keep a new worker from serving. */
export function openWorkerLog(configuration: CompiledConfiguration, settings: Settings, hooks: SystemHooks): Logger {
  try {
    return openLog(configuration, settings, hooks);
  } catch (error) {
    const sink = new LogFile(logFileOf(configuration, settings), true);
    const logger = openLog(configuration, settings, { ...hooks, sink });
    logger.notify('error', `${describeError(error)}; this worker logs here until SIGHUP reopens it`);
    return logger;
  }
}

/** Throws if `next` moves the log to a file that cannot be opened. */
export function checkLogFile(current: CompiledConfiguration, next: CompiledConfiguration, settings: Settings): void {
  const file = logFileOf(next, settings);
  if (file !== undefined && file !== logFileOf(current, settings)) orClearError(() => checkLogPath(file));
}

export function reconfigureLog(logger: Logger, configuration: CompiledConfiguration, settings: Settings): void {
  logger.reconfigure(logLevelOf(configuration, settings), logFileOf(configuration, settings));
}
