// `dispatchd audit`: tries URLs that a publish site must refuse against a configuration, offline.

import { basename } from 'node:path/posix';
import type { Severity } from '../config/diagnostics.ts';
import { type Acceptance, coversFile } from '../config/overlay.ts';
import { decodeEscapes } from '../http/escape.ts';
import type { CompiledConfiguration } from '../load/load.ts';
import { decompose } from '../pattern/path-parts.ts';
import type { SimulatedRequest } from './ask/locate.ts';
import { probesOf } from './audit-probes.ts';
import { explainRequest } from './explain/explain.ts';
import type { ExplainedRule, Explanation, SourceLine } from './explain/explanation.ts';
import { isAdobeFile } from './lint/adobe-files.ts';
import { OUTSIDE_ADDRESSES } from './lint/farms.ts';
import { namesOfFarm, servedHost } from './served-hosts.ts';

export interface AuditFinding {
  /** An error fails the audit. */
  readonly severity: Severity;
  readonly fix: string;
  readonly method: string;
  readonly url: string;
  /** The plain form, of which `url` may be another spelling. */
  readonly probe: string;
  /** What the render would be asked for. */
  readonly target: string | null;
  readonly via: 'filter' | 'proxy' | 'flush';
  readonly farm: string | null;
  /** Null if the farm has no filter, or the request bypassed it. */
  readonly rule: ExplainedRule | null;
}

export interface Audit {
  readonly host: string;
  readonly page: string;
  /** If the page itself does not get through, the host or page is wrong and a clean result means little. */
  readonly pageIsServed: boolean;
  readonly requests: number;
  readonly findings: readonly AuditFinding[];
  /** How many more the overlay accepts. */
  readonly accepted: number;
  /** The entries of `/accept` whose `/url` matches no finding. */
  readonly unusedEntries: readonly SourceLine[];
}

const REACHES: Partial<Record<Explanation['destination'], AuditFinding['via']>> = {
  render: 'filter',
  cache: 'filter',
  proxy: 'proxy',
  flush: 'flush',
};

/** Below a path that has no extension, `/a.css` names another resource. And a debugging view shows no more than the page. */
function severityOf({ url, probe, via, rule }: Omit<AuditFinding, 'severity' | 'fix'>): Severity {
  const isOtherResource = !probe.includes('.') && url.startsWith(`${probe}/`);
  if (via !== 'filter' || !(isOtherResource || probe.endsWith('debug=layout'))) return 'error';
  return rule && isAdobeFile(rule.file) ? 'note' : 'warning';
}

/** The conditions of a filter rule that denies what a probe asked for, and as little else as it can. */
function denialOf(probe: string, target: string, page: string): string {
  // The filter sees a path without its dot segments.
  const [path = '', query] = probe.replace('/content/../', '/').split('?');
  if (query?.startsWith('debug')) return '/query "*debug=*"';
  if (path.includes('{')) return '/url "*{*"';
  const { path: resource, selectors, extension } = decompose(decodeEscapes(path));
  const format = `${selectors[0] ? `/selectors "${selectors[0]}" ` : ''}/extension "${extension}"`;
  if (resource.startsWith('/content') && extension !== '') return `/path "/content*" ${format}`;
  // Pages with short URLs have no common start.
  if (resource === page && selectors.length > 0) return format;
  if (/\/(?:_jcr_|jcr:)content$/.test(resource)) return `/path "*/${basename(resource)}" ${format}`;
  // `/etc*` would deny /etc.clientlibs too.
  if (resource === '/etc') return `/path "/etc" ${format}`;
  // The filter sees the URL after any rewrite, which often puts the site's folder in front.
  const seen = decodeEscapes(target);
  const prefix = seen.startsWith(resource) ? '' : seen.slice(0, Math.max(0, seen.lastIndexOf(resource)));
  return `/url "${prefix}${resource}*"`;
}

function fixFor({ via, probe, target, rule }: Omit<AuditFinding, 'severity' | 'fix'>, page: string): string {
  if (via === 'flush') return 'In /allowedClients, deny "*" and then allow the addresses of the AEM instances.';
  if (via === 'proxy') return 'Narrow the proxy rule, or put Require on its <Location>.';
  if (!rule) return 'Add a /filter that starts with { /type "deny" /url "*" }.';
  return `Narrow the rule, or end the filter with { /type "deny" ${denialOf(probe, target ?? '', page)} }.`;
}

/** Runs known attacks through the configuration, offline, as a stranger's requests. */
export async function audit(
  configuration: CompiledConfiguration,
  options: { host?: string; page?: string },
): Promise<Audit> {
  const host =
    options.host ??
    (await servedHost(
      configuration,
      configuration.dispatchers.flatMap(({ fallback }) => namesOfFarm(fallback)),
    )) ??
    'localhost';
  const page = (options.page ?? '/content/site/en').replace(/[?#].*/s, '').replace(/\.html$|(?<=.)\/$/, '');
  // With both schemes, so that a redirect to https does not pass for a refusal.
  const ask = async ({ url, method, headers = [] }: SimulatedRequest): Promise<Explanation | undefined> => {
    for (const scheme of ['http', 'https']) {
      const question = {
        url: `${scheme}://${host}${url}`,
        method,
        headers: [...headers, ['X-Forwarded-Proto', scheme] as const],
        client: OUTSIDE_ADDRESSES[0],
      };
      const explanation = await explainRequest(configuration, question);
      if (REACHES[explanation.destination]) return explanation;
    }
    return undefined;
  };
  const questions = probesOf(page);
  const reached: Omit<AuditFinding, 'severity' | 'fix'>[] = [];
  for (const question of questions) {
    const found = await ask(question);
    const via = found && REACHES[found.destination];
    if (via)
      reached.push({
        method: found.method,
        url: question.url,
        probe: question.probe,
        target: found.target,
        via,
        farm: found.farm,
        rule: found.rule,
      });
  }
  const entries = configuration.accepted.filter(({ url }) => url);
  const isAcceptedBy = (
    entry: Acceptance,
    { url, probe, rule }: Pick<AuditFinding, 'url' | 'probe' | 'rule'>,
  ): boolean => [url, probe].some((each) => entry.url?.matches(each)) && coversFile(entry, rule?.file);
  const findings = reached
    .filter((finding) => !entries.some((entry) => isAcceptedBy(entry, finding)))
    .map((finding) => ({ ...finding, severity: severityOf(finding), fix: fixFor(finding, page) }));
  return {
    host,
    page,
    pageIsServed: (await ask({ url: `${page}.html` })) !== undefined,
    requests: questions.length,
    findings,
    accepted: reached.length - findings.length,
    unusedEntries: entries
      .filter((entry) => !reached.some((finding) => isAcceptedBy(entry, finding)))
      .map(({ place: { file, line } }) => ({ file, line })),
  };
}
