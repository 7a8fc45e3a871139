#!/usr/bin/env node
import { describeError, errorCode } from '../base/errors.ts';
import { nearestName } from '../config/diagnostics.ts';
import { printable } from '../http/escape.ts';
import { exitOnUnhandledSignals } from './signals.ts';
import { UsageError } from './values.ts';

async function main(): Promise<void> {
  exitOnUnhandledSignals();
  // Loading the commands takes a while, in which a signal must not be lost.
  const { buildCli } = await import('./commands/index.ts');
  const cli = buildCli(process.argv.slice(2), Math.min(120, process.stdout.columns ?? 120));
  try {
    await cli.parseAsync();
  } catch (error) {
    if (error instanceof UsageError) error.message += suggestFlag(error.message, await cli.getHelp());
    throw error;
  }
}

/** `help` is that of the command that was typed. */
function suggestFlag(message: string, help: string): string {
  const unknown = /^Unknown arguments?: ([\w-]{2,})/.exec(message)?.[1];
  const similar = unknown && nearestName(unknown, help.match(/(?<=^ +(?:-\w, )?--)[\w-]+/gm) ?? []);
  return similar && `--${similar}` !== unknown ? `. Did you mean --${similar}?` : '';
}

process.stdout
  .on('error', () => {})
  .once('error', (error) => {
    // A reader such as `head` may leave early.
    if (['EPIPE', 'ECONNRESET'].includes(errorCode(error) ?? '')) return;
    process.stderr.write(`dispatchd: cannot write to standard output: ${describeError(error)}\n`);
    process.exitCode = 1;
  });
main().catch((error) => {
  const isUsage = error instanceof UsageError;
  process.stderr.write(`dispatchd: ${printable(describeError(error))}\n${isUsage ? 'See dispatchd --help.\n' : ''}`);
  process.exit(isUsage ? 2 : 1);
});
