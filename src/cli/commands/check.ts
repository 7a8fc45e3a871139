import type { Argv } from 'yargs';
import type { Severity } from '../../config/diagnostics.ts';
import { check } from '../../inspect/lint/check.ts';
import { loadAssumingRender } from '../../load/load.ts';
import { CONFIG_ARGUMENT, CONFIG_FLAGS, loadOptionsOf } from '../config-flags.ts';
import { annotationOf, FORMAT_FLAG, formatFindings, parseFormat } from '../findings.ts';
import { toggle, withFlags } from '../flags.ts';
import { count, painterFor, printJson } from '../terminal.ts';

const CHECK_FLAGS = {
  json: toggle('Print the findings as JSON'),
  strict: toggle('Fail on warnings too'),
  all: toggle('Show every finding, and not just the first few of each kind'),
  ...FORMAT_FLAG,
  ...CONFIG_FLAGS,
} as const;

export function addCheck(cli: Argv): void {
  cli.command(
    'check <config>',
    'Find errors and risks in a configuration',
    (parser) =>
      withFlags(parser.positional('config', CONFIG_ARGUMENT), CHECK_FLAGS).example(
        '$0 check dispatcher.any --strict',
        'Fail a build on any warning',
      ),
    async (flags) => {
      const format = parseFormat(flags);
      const diagnostics = check(loadAssumingRender(flags.config, await loadOptionsOf(flags.config, flags)));
      const total = (severity: Severity): number => diagnostics.filter((each) => each.severity === severity).length;
      if (format === 'json') printJson({ diagnostics });
      else {
        process.stdout.write(
          format === 'github'
            ? diagnostics.map(annotationOf).join('')
            : formatFindings(diagnostics, flags.all ?? false, painterFor(process.stdout)),
        );
        process.stdout.write(
          `${count(total('error'), 'error')}, ${count(total('warning'), 'warning')}, ${count(total('note'), 'note')}\n`,
        );
      }
      if (total('error') > 0 || (flags.strict && total('warning') > 0)) process.exitCode = 1;
    },
  );
}
