import { describeError } from '../base/errors.ts';
import type { CompiledConfiguration } from '../load/load.ts';
import { Logger } from '../observe/log.ts';
import { LogFile } from '../observe/log-file.ts';
import type { Settings, SystemHooks } from './settings.ts';

/** Throws one clear line if the log cannot be opened. */
export function openLog({ site }: CompiledConfiguration, settings: Settings, { clock, sink }: SystemHooks): Logger {
  try {
    const file = settings.logFile ?? site?.options.logFile;
    const level = settings.logLevel ?? site?.options.logLevel ?? 'info';
    return new Logger(sink ?? new LogFile(file === '-' ? undefined : file), level, settings.logFormat, clock);
  } catch (error) {
    throw new Error(`cannot open the log: ${describeError(error)}`);
  }
}
