#!/usr/bin/env node
import yargs from 'yargs';
import { describeError } from '../base/errors.ts';
import { nearestName } from '../config/diagnostics.ts';
import { printable } from '../http/escape.ts';
import { addAudit } from './audit.ts';
import { addCache } from './cache.ts';
import { addCheck } from './check.ts';
import { addDemo } from './demo.ts';
import { addDiff } from './diff.ts';
import { addExplain } from './explain.ts';
import { addFlush } from './flush.ts';
import { addInit } from './init.ts';
import { version } from './package-files.ts';
import { addServe } from './serve.ts';
import { addTail } from './tail.ts';
import { addTest } from './test.ts';
import { UsageError } from './values.ts';
import { addWarm } from './warm.ts';

async function main(): Promise<void> {
  // httpd and curl take -DNAME and -XPOST, which yargs would read as a run of one-letter flags.
  const words = process.argv
    .slice(2)
    .flatMap((word) => (/^-[DXH][^=]/.test(word) ? [word.slice(0, 2), word.slice(2)] : word));
  const cli = yargs(words)
    .scriptName('dispatchd')
    .usage('$0 <command>\n\nA caching reverse proxy for AEM that reads dispatcher.any.')
    .parserConfiguration({ 'camel-case-expansion': false, 'dot-notation': false, 'parse-positional-numbers': false })
    .example('$0 demo', 'See it run')
    .example('$0 serve dispatcher/src --render localhost:4503 --cache-root cache', 'Run a project')
    .example('$0 explain dispatcher.any /content/site/en.html', 'Ask why')
    .epilogue('Every flag can also be set in the environment, as DISPATCHD_<FLAG>.')
    .locale('en')
    .version(version())
    .alias('help', 'h')
    .demandCommand(1, 'name a command')
    .recommendCommands()
    .strict()
    .wrap(Math.min(120, process.stdout.columns ?? 120))
    .fail((message, error) => {
      throw message ? new UsageError(message) : error;
    });
  for (const add of [
    addServe,
    addDemo,
    addInit,
    addCheck,
    addAudit,
    addTest,
    addDiff,
    addExplain,
    addCache,
    addFlush,
    addWarm,
    addTail,
  ])
    add(cli);
  cli.completion('completion', 'Print a script that completes commands in bash or zsh');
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
  return similar ? `. Did you mean --${similar}?` : '';
}

// A reader such as `head` may leave early.
process.stdout.on('error', () => {});
main().catch((error) => {
  const isUsage = error instanceof UsageError;
  process.stderr.write(`dispatchd: ${printable(describeError(error))}\n${isUsage ? 'See dispatchd --help.\n' : ''}`);
  process.exit(isUsage ? 2 : 1);
});
