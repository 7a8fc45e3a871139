import yargs, { type Argv } from 'yargs';
import { readVersion } from '../../base/version.ts';
import { UsageError } from '../values.ts';
import { correctValues, prepareWords, unmarked } from '../words.ts';
import { addAudit } from './audit.ts';
import { addCache } from './cache.ts';
import { addCheck } from './check.ts';
import { addDemo } from './demo.ts';
import { addDiff } from './diff.ts';
import { addExplain } from './explain.ts';
import { addFlush } from './flush.ts';
import { addInit } from './init.ts';
import { addServe } from './serve.ts';
import { addTail } from './tail.ts';
import { addTest } from './test.ts';
import { addWarm } from './warm.ts';

// Each command imports its large dependencies only when it runs. Loading modules is most of the time of a start.
export const COMMANDS = {
  serve: addServe,
  demo: addDemo,
  init: addInit,
  check: addCheck,
  audit: addAudit,
  test: addTest,
  diff: addDiff,
  explain: addExplain,
  cache: addCache,
  flush: addFlush,
  warm: addWarm,
  tail: addTail,
} as const;

export function buildCli(words: readonly string[], columns: number): Argv {
  const prepared = prepareWords(words);
  const cli = yargs(prepared)
    .middleware((values) => correctValues(prepared, values))
    .scriptName('dispatchd')
    .usage('$0 <command>\n\nA caching reverse proxy for AEM that reads dispatcher.any.')
    .parserConfiguration({ 'camel-case-expansion': false, 'dot-notation': false, 'parse-positional-numbers': false })
    .example('$0 demo', 'See it run')
    .example('$0 serve dispatcher/src --render localhost:4503 --cache-root cache', 'Run a project')
    .example('$0 explain dispatcher.any /content/site/en.html', 'Ask why')
    .epilogue('Every flag but --url and --match can also be set in the environment, as DISPATCHD_<FLAG>.')
    .locale('en')
    .version(readVersion())
    .alias('help', 'h')
    .demandCommand(1, 'name a command')
    .recommendCommands()
    .strict()
    .wrap(columns)
    .fail((message, error) => {
      throw message ? new UsageError(unmarked(message)) : error;
    });
  for (const add of Object.values(COMMANDS)) add(cli);
  cli.completion('completion', 'Print a script that completes commands in bash or zsh');
  return cli;
}
