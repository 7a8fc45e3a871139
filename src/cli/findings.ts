// The findings of `check`, for a terminal and for GitHub Actions.

import type { Diagnostic, Severity } from '../config/diagnostics.ts';
import { printable } from '../http/escape.ts';
import { valueFlag } from './flags.ts';
import { count, formatDiagnostic, type Paint, shortPath } from './terminal.ts';
import { UsageError } from './values.ts';

export const SEVERITIES: readonly Severity[] = ['error', 'warning', 'note'];
/** How many of one code are shown in full. */
const SHOWN: Readonly<Record<Severity, number>> = { error: 10, warning: 3, note: 1 };

/** Errors come first, and many of one kind are summed up unless `showsAll`. */
export function formatFindings(diagnostics: readonly Diagnostic[], showsAll: boolean, paint: Paint): string {
  const parts = SEVERITIES.flatMap((severity) => {
    const own = diagnostics.filter((each) => each.severity === severity);
    return [...new Set(own.map(({ code }) => code))].flatMap((code) => {
      const group = own.filter((each) => each.code === code);
      const shown = showsAll || group.length <= SHOWN[severity] + 1 ? group : group.slice(0, SHOWN[severity]);
      const rest = group.slice(shown.length);
      const summary = `… and ${rest.length} more [${code}] in ${count(new Set(rest.map(({ file }) => file)).size, 'file')}; --all shows them.\n`;
      return [
        ...shown.map((each) => formatDiagnostic(each, paint)),
        ...(rest.length > 0 ? [paint('dim', summary)] : []),
      ];
    });
  });
  return parts.map((part) => `${part}\n`).join('');
}

/** A workflow command, which GitHub shows on that line of a pull request. */
export function annotation(
  severity: Severity,
  title: string,
  message: string,
  at: Partial<Pick<Diagnostic, 'file' | 'line' | 'column'>>,
): string {
  const escapeData = (text: string): string => printable(text).replaceAll('%', '%25');
  const properties = Object.entries({ file: at.file && shortPath(at.file), line: at.line, col: at.column, title })
    .filter(([, value]) => value !== undefined)
    .map(([name, value]) => `${name}=${escapeData(`${value}`).replaceAll(':', '%3A').replaceAll(',', '%2C')}`);
  return `::${severity === 'note' ? 'notice' : severity} ${properties.join(',')}::${escapeData(message)}\n`;
}

export function annotationOf(diagnostic: Diagnostic): string {
  const { severity, code, message, fix } = diagnostic;
  return annotation(severity, code, `${message}${fix ? `. ${fix}` : ''}`, diagnostic);
}

export const FORMAT_FLAG = {
  format: valueFlag('text (default), json, or github for annotations in GitHub Actions'),
} as const;

export function parseFormat({
  format = 'text',
  json,
}: {
  format?: string | undefined;
  json?: boolean | undefined;
}): 'text' | 'json' | 'github' {
  if (format !== 'text' && format !== 'json' && format !== 'github')
    throw new UsageError(`--format must be text, json or github, not "${format}"`);
  return json ? 'json' : format;
}
