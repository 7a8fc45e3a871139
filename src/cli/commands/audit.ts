import type { Argv } from 'yargs';
import { printable } from '../../http/escape.ts';
import type { Audit, AuditFinding } from '../../inspect/audit.ts';
import { loadAssumingRender } from '../../load/load.ts';
import { CONFIG_ARGUMENT, CONFIG_FLAGS, configurationOrErrors, loadOptionsOf } from '../config-flags.ts';
import { annotation, annotationOf, FORMAT_FLAG, parseFormat, SEVERITIES } from '../findings.ts';
import { toggle, valueFlag, withFlags } from '../flags.ts';
import { COLOURS, count, type Paint, painterFor, printJson, shortPath } from '../terminal.ts';
import { parseSite, UsageError } from '../values.ts';

const AUDIT_FLAGS = {
  host: valueFlag('The host to ask for (default: one of the fallback farm, or localhost)'),
  page: valueFlag('The content path of a real page (default /content/site/en)'),
  json: toggle('Print the findings as JSON'),
  strict: toggle('Fail on warnings too'),
  ...FORMAT_FLAG,
  ...CONFIG_FLAGS,
} as const;

function findingHeading({ via, rule, farm }: AuditFinding): string {
  if (via === 'proxy') return 'A proxy rule lets these past the filter';
  if (via === 'flush') return `/allowedClients of ${farm} lets a stranger flush`;
  return rule
    ? `${rule.label || 'The rule'} (${shortPath(rule.file)}:${rule.line}) lets these reach the render`
    : `${farm} has no filter, so these reach the render`;
}

const SHOWN_URLS = 10;
const SHOWN_FIXES = 3;

/** The findings of one severity and cause, errors first. */
function groupFindings(
  findings: readonly AuditFinding[],
): { readonly first: AuditFinding; readonly all: readonly AuditFinding[] }[] {
  return SEVERITIES.flatMap((severity) => {
    const own = findings.filter((finding) => finding.severity === severity);
    return [...new Set(own.map(findingHeading))].flatMap((cause) => {
      const all = own.filter((finding) => findingHeading(finding) === cause);
      return all[0] ? { first: all[0], all } : [];
    });
  });
}

function formatAudit(result: Audit, isForGithub: boolean, paint: Paint): string {
  const { host, page, pageIsServed, requests, findings, accepted, unusedEntries } = result;
  const groups = groupFindings(findings).map(({ first, all }) => {
    const plainFirst = all.toSorted((a, b) => Number(b.url === b.probe) - Number(a.url === a.probe));
    const urls = plainFirst.slice(0, SHOWN_URLS).map(({ method, url }) => `${method} ${url}`);
    if (all.length > SHOWN_URLS) urls.push(`and ${all.length - SHOWN_URLS} more; --json lists them`);
    const fixes = [...new Set(plainFirst.map(({ fix }) => fix))].slice(0, SHOWN_FIXES);
    if (isForGithub)
      return annotation(
        first.severity,
        'audit',
        `${findingHeading(first)}: ${urls.join(', ')}. ${fixes[0]}`,
        first.rule ?? {},
      );
    const lines = [...urls, ...fixes].map((line) => `  ${printable(line)}\n`);
    return `${paint(COLOURS[first.severity], first.severity)}: ${printable(findingHeading(first))}:\n${lines.join('')}\n`;
  });
  const notes = [
    ...unusedEntries.map(({ file, line }) => `${shortPath(file)}:${line}: note: this entry accepts nothing.`),
  ];
  const unproven = `${page}.html does not get through on ${host} either, so this proves little. Name a real site with --host and --page, and give the configuration its variables.`;
  const warning = pageIsServed
    ? ''
    : isForGithub
      ? annotation('warning', 'audit', unproven, {})
      : `${paint('yellow', printable(`warning: ${unproven}`))}\n`;
  const totals = SEVERITIES.map((severity) =>
    count(findings.filter((each) => each.severity === severity).length, severity),
  );
  const verdict =
    findings.length === 0
      ? paint('green', 'none gets through')
      : `${findings.length} ${findings.length === 1 ? 'gets' : 'get'} through: ${totals.join(', ')}`;
  const summary = `Of ${count(requests, 'request')} to ${printable(host)}, ${verdict}${accepted > 0 ? `, besides ${accepted} that the overlay accepts` : ''}.\n`;
  return groups.join('') + notes.map((note) => `${paint('yellow', printable(note))}\n`).join('') + warning + summary;
}

export function addAudit(cli: Argv): void {
  cli.command(
    'audit <config>',
    'Try known attacks against a configuration, offline',
    (parser) =>
      withFlags(parser.positional('config', CONFIG_ARGUMENT), AUDIT_FLAGS).example(
        '$0 audit dispatcher/src --host www.example.com --page /content/example/en',
        'Audit one site',
      ),
    async (flags) => {
      if (flags.page?.startsWith('/') === false)
        throw new UsageError(`--page must start with a slash, not "${flags.page}"`);
      const host = parseSite(flags.host).authority;
      const format = parseFormat(flags);
      const loaded = loadAssumingRender(flags.config, await loadOptionsOf(flags.config, flags));
      const configuration = configurationOrErrors(loaded, 'errors');
      if (!configuration) {
        const diagnostics = loaded.diagnostics.filter(({ severity }) => severity === 'error');
        if (format === 'json') printJson({ diagnostics });
        if (format === 'github') process.stdout.write(diagnostics.map(annotationOf).join(''));
        return;
      }
      const { audit } = await import('../../inspect/audit.ts');
      const result = await audit(configuration, { page: flags.page, host });
      if (format === 'json') printJson(result);
      else process.stdout.write(formatAudit(result, format === 'github', painterFor(process.stdout)));
      if (
        result.findings.some(({ severity }) => severity === 'error' || (flags.strict && severity === 'warning')) ||
        (flags.strict && !result.pageIsServed)
      )
        process.exitCode = 1;
    },
  );
}
