import type { Configuration } from '../load/load.ts';
import { explain } from './explain.ts';
import type { ExplainedRule, Explanation } from './explanation.ts';
import { STRANGERS } from './lint.ts';
import type { Question } from './locate.ts';

export interface Finding {
  readonly method: string;
  readonly url: string;
  /** The plain form, of which `url` may be another spelling. */
  readonly probe: string;
  /** What the render would be asked for. */
  readonly target: string | null;
  readonly via: 'filter' | 'proxy' | 'flush';
  readonly farm: string | null;
  /** Null if there is no filter, or none was passed. */
  readonly rule: ExplainedRule | null;
}

export interface Audit {
  readonly host: string;
  readonly page: string;
  /** If the page itself does not get through, the host or page is wrong and a clean result means little. */
  readonly pageIsServed: boolean;
  readonly requests: number;
  readonly findings: readonly Finding[];
}

const under = (start: string, ends: string): string[] => ends.split(' ').map((end) => start + end);

/** The URLs that Adobe's documentation says a publish site must refuse. */
function probesFor(page: string): string[] {
  return [
    // Consoles and authoring.
    ...under('/', 'admin crx projects tagging welcome system/console dav/crx.default bin/crxde/logs'),
    ...under(
      '/libs/',
      'wcm/core/content/siteadmin.html collab/core/content/admin.html cq/ui/content/dumplibs.html cq/core/content/login.json',
    ),
    ...under('/etc/', 'cloudservices.html linkchecker.html replication.html'),
    '/var/linkchecker.html',
    // Users, versions, settings and scripts.
    ...under('/home/users/a/admin/profile.', 'json xml'),
    ...under('/', 'jcr:system/jcr:versionStorage.json _jcr_system/_jcr_versionStorage.json'),
    '/apps/sling/config/org.apache.felix.webconsole.internal.servlet.OsgiManager.config/jcr%3acontent/jcr%3adata',
    '/libs/foundation/components/primary/cq/workflow/components/participants/json.GET.servlet',
    ...['..', '.{.}'].map((step) => `/content/${step}/libs/foundation/components/text/text.jsp`),
    // Dumps of the content tree.
    ...under('/content.', 'pages languages blueprint -1 10 infinity tidy tidy.-1.blubber').map(
      (start) => `${start}.json`,
    ),
    ...under('/content.', 'feed.xml rss.xml feed.html'),
    ...under('/', 'etc.xml content/dam.tidy.-100.json content/content/geometrixx.sitemap.txt'),
    ...under(
      page,
      '/_jcr_content.json /jcr:content.json /_jcr_content.feed /jcr:content.feed ._jcr_content.feed .jcr:content.feed .docview.xml .docview.json .sysview.xml',
    ),
    ...under(
      page,
      '.query.json?statement=//* .qu%65ry.js%6Fn?statement=//* .query.json?statement=//*[@transportPassword]/(@transportPassword%20|%20@transportUri) .html?debug=layout',
    ),
  ];
}

/** Ways to write a URL that a rule may overlook, and that a server reads much as it reads the plain one. */
function spellingsOf(url: string): string[] {
  const [path = '', query] = url.split('?');
  const withQuery = (each: string): string => (query === undefined ? each : `${each}?${query}`);
  const escaped = path.replace(/(?<!%.?)[a-z](?=[^/]*$)/, (letter) => `%${letter.charCodeAt(0).toString(16)}`);
  const paths = [
    path,
    escaped,
    path.replaceAll('/', '//'),
    `/content/..${path}`,
    `/content/..;${path}`,
    ...under(path, '/a.css /a.ico ;a.css %3Ba.png'),
  ];
  const queries = query === undefined ? [`${path}?a.css`] : [`${url}&a.css`, `${path}?a=b&${query}`];
  return [...new Set([...paths.map(withQuery), ...queries])];
}

const REACHES: Partial<Record<Explanation['destination'], Finding['via']>> = {
  render: 'filter',
  cache: 'filter',
  proxy: 'proxy',
  flush: 'flush',
};

function usualHost({ dispatchers }: Configuration): string {
  return (
    dispatchers[0]?.fallback.virtualHosts.find(({ host }) => /^[\w.-]+$/.test(host.source))?.host.source ?? 'localhost'
  );
}

/** Runs known attacks through the configuration, offline, as a stranger's requests. */
export async function audit(configuration: Configuration, options: { host?: string; page?: string }): Promise<Audit> {
  const { host = usualHost(configuration) } = options;
  const page = (options.page ?? '/content/site/en').replace(/\.html$/, '');
  // With both schemes, so that a redirect to https does not pass for a refusal.
  const ask = async ({ url, method, headers = [] }: Question): Promise<Explanation | undefined> => {
    for (const scheme of ['http', 'https']) {
      const question = {
        url: `${scheme}://${host}${url}`,
        method,
        headers: [...headers, ['X-Forwarded-Proto', scheme] as const],
        client: STRANGERS[0],
      };
      const explanation = await explain(configuration, question);
      if (REACHES[explanation.destination]) return explanation;
    }
    return undefined;
  };
  const flush = '/dispatcher/invalidate.cache';
  const questions: (Question & { probe: string })[] = [
    ...probesFor(page).flatMap((probe) => spellingsOf(probe).map((url) => ({ probe, url }))),
    ...spellingsOf('/content/usergenerated/mytestnode').map((url) => ({
      probe: '/content/usergenerated/mytestnode',
      url,
      method: 'POST',
    })),
    { probe: flush, url: flush, headers: [['CQ-Handle', '/content']] },
    {
      probe: flush,
      url: flush,
      headers: [
        ['CQ-Handle', '/content'],
        ['CQ-Action', 'Activate'],
      ],
    },
  ];
  const findings: Finding[] = [];
  for (const question of questions) {
    const found = await ask(question);
    const via = found && REACHES[found.destination];
    if (via)
      findings.push({
        method: found.method,
        url: question.url,
        probe: question.probe,
        target: found.target,
        via,
        farm: found.farm,
        rule: found.rule,
      });
  }
  return {
    host,
    page,
    pageIsServed: (await ask({ url: `${page}.html` })) !== undefined,
    requests: questions.length,
    findings,
  };
}
