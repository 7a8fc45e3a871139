import type { Argv } from 'yargs';
import type { Severity } from '../config/diagnostics.ts';
import { check } from '../inspect/lint.ts';
import { load } from '../load/load.ts';
import { CONFIG_ARGUMENT, CONFIG_FLAGS, loadOptionsOf } from './config-flags.ts';
import { toggle, withFlags } from './flags.ts';
import { count, formatDiagnostic, painterFor, printJson } from './terminal.ts';

const FLAGS = {
  json: toggle('Print the findings as JSON'),
  strict: toggle('Fail on warnings too'),
  ...CONFIG_FLAGS,
} as const;

export function addCheck(cli: Argv): void {
  cli.command(
    'check <config>',
    'Find errors and risks in a configuration',
    (parser) =>
      withFlags(parser.positional('config', CONFIG_ARGUMENT), FLAGS).example(
        '$0 check dispatcher.any --strict',
        'Fail a build on any warning',
      ),
    async (flags) => {
      const diagnostics = check(load(flags.config, await loadOptionsOf(flags)));
      const total = (severity: Severity): number => diagnostics.filter((each) => each.severity === severity).length;
      if (flags.json) printJson({ diagnostics });
      else {
        const paint = painterFor(process.stdout);
        for (const diagnostic of diagnostics) process.stdout.write(`${formatDiagnostic(diagnostic, paint)}\n`);
        process.stdout.write(
          `${count(total('error'), 'error')}, ${count(total('warning'), 'warning')}, ${count(total('note'), 'note')}\n`,
        );
      }
      if (total('error') > 0 || (flags.strict && total('warning') > 0)) process.exitCode = 1;
    },
  );
}
