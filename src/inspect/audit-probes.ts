// The requests that `dispatchd audit` tries.

import type { SimulatedRequest } from './ask/locate.ts';

/** `probe` is the plain form, of which `url` may be another spelling. */
export type Probe = SimulatedRequest & { readonly probe: string };

const FLUSH_PATH = '/dispatcher/invalidate.cache';

const under = (start: string, ends: string): string[] => ends.split(' ').map((end) => start + end);

/**
 * The URLs that Adobe's documentation says a publish site must refuse. Its list has only the top folders of the consoles
 * and dumps only of `/content`, which a narrower allow rule would not match, so their real URLs are added.
 */
function closedUrls(page: string): string[] {
  return [
    // Consoles and authoring.
    ...under('/', 'admin crx projects tagging welcome system/console dav/crx.default bin/crxde/logs'),
    ...under(
      '/libs/',
      'wcm/core/content/siteadmin.html collab/core/content/admin.html cq/ui/content/dumplibs.html cq/core/content/login.json',
    ),
    ...under('/etc/', 'cloudservices.html linkchecker.html replication.html'),
    '/var/linkchecker.html',
    ...under(
      '/crx/',
      'de/index.jsp explorer/index.jsp packmgr/index.jsp packmgr/service.jsp packmgr/service/.json server/crx.default/jcr:root/.1.json',
    ),
    ...under('/system/console/', 'bundles configMgr'),
    '/etc/packages/my_packages/backup.zip',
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
    ...under(page, '.infinity.json .-1.json .3.json .10.json .tidy.json .childrenlist.json'),
    ...under('/bin/querybuilder.', 'json?path=/home feed?path=/home'),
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
function urlSpellingsOf(url: string): string[] {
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

export function probesOf(page: string): Probe[] {
  const flush = { probe: FLUSH_PATH, url: FLUSH_PATH };
  const writable = '/content/usergenerated/mytestnode';
  return [
    ...closedUrls(page).flatMap((probe) => urlSpellingsOf(probe).map((url) => ({ probe, url }))),
    ...urlSpellingsOf(writable).map((url) => ({ probe: writable, url, method: 'POST' })),
    { ...flush, headers: [['CQ-Handle', '/content']] },
    {
      ...flush,
      headers: [
        ['CQ-Handle', '/content'],
        ['CQ-Action', 'Activate'],
      ],
    },
  ];
}
