// Reads an AEM project's dispatcher folder, and supplies the variables and files that Adobe's hosts would.

import { hostname } from 'node:os';
import { basename, dirname, join, relative } from 'node:path';
import type { RenderAddress } from '../any/load.ts';
import type { ParseContext } from '../any/parser.ts';
import { startOf } from '../diagnostics.ts';
import { projectRootAt, type ServerRoot } from '../server-root.ts';
import type { Sources } from '../sources.ts';
import type { Variables } from '../variables.ts';
import { CLOUD_APACHE_FILES, serverConfig } from './cloud-apache.ts';
import { ANY_CLIENT_MAY_FLUSH, CLOUD_DISPATCHER_FILES, FLUSH_CLIENTS_FILE } from './cloud-dispatcher.ts';
import { projectParser } from './default-vars.ts';
import { MANAGED_MAPS_FOLDER, type ManagedMap, readManagedMaps } from './managed-maps.ts';
import { readWithoutMainFile } from './managed-services.ts';
import { allDirectives, type Directive, HttpdParser } from './parser.ts';

export interface HttpdConfig {
  readonly entry: string;
  readonly directives: readonly Directive[];
  /** Nothing is written into a project's folder, and files that only its host has may be missing. */
  readonly projectFolder: string | undefined;
  /** Whether it is a project for Adobe's cloud. */
  readonly isCloud: boolean;
  readonly root: ServerRoot;
  /** What httpd was built with. It holds where no `DocumentRoot` is given. */
  readonly defaultDocumentRoot: string;
  readonly managedMaps: readonly ManagedMap[];
}

/** A render with its resolved IPv4 address, for rules that compare addresses. */
export interface ResolvedRender extends RenderAddress {
  readonly address?: string;
  /** Set if nobody named it, so that the project's own values win. */
  readonly isAssumed?: boolean;
}

function setDefaults({ defaults }: Variables, values: Record<string, string | undefined>): void {
  for (const [name, value] of Object.entries(values)) if (value !== undefined) defaults.set(name, value);
}

/** A variable, and the `<IfDefine>` name that holds when it is set. */
const IMPLIED_DEFINES: readonly (readonly [string, string])[] = [
  ['COMMERCE_ENDPOINT', 'COMMERCE'],
  ...[2, 3, 4, 5].map((n) => [`AEM_COMMERCE_ENDPOINT_${n}`, `COMMERCE_ENDPOINT_${n}`] as const),
  ['FRONTEND_URI_PREFIX', 'FRONTEND_SUPPORT'],
  ['AEM_HTTP_PROXY_HOST', 'HTTP_EGRESS_PROXY'],
];

/** What Adobe's cloud puts around a project. */
function standInForCloud(variables: Variables, render: ResolvedRender | undefined): void {
  setDefaults(variables, {
    DOCROOT: '/mnt/var/www/html',
    EXPIRATION_TIME: '300',
    FORWARDED_HOST_SETTING: 'Off',
    DISP_LOG_LEVEL: 'warn',
    REWRITE_LOG_LEVEL: 'warn',
    POD_NAME: hostname(),
    AEM_PROXY_HOST: 'proxy.tunnel',
    AEM_IP: render?.address ?? render?.hostname,
  });
  if (render) {
    // --render must win over the environment and the project's own values, or a proxy rule would reach the real host.
    const define = render.isAssumed ? 'define' : 'defineConstant';
    variables[define]('AEM_HOST', render.hostname.includes(':') ? `[${render.hostname}]` : render.hostname);
    variables[define]('AEM_PORT', `${render.port}`);
  }
  // The default is prod, because on dev and stage Adobe's configuration proxies some paths past the filter.
  const type = (variables.get('ENVIRONMENT_TYPE') ?? variables.get('DISP_RUN_MODE'))?.toUpperCase() ?? '';
  const known = ['DEV', 'STAGE'].includes(type) ? type : 'PROD';
  variables.define(`ENVIRONMENT_${known}`, '');
  variables.defaults.set('ENVIRONMENT_TYPE', known.toLowerCase());
  for (const [name, define] of IMPLIED_DEFINES)
    if (variables.get(name)) variables.define(define, variables.get(define) ?? '');
}

/** The file that names the farms and includes the virtual hosts. */
const SERVER_FILE = 'conf.d/dispatcher_vhost.conf';

function anyNamesFarms(sources: Sources, paths: readonly string[]): boolean {
  return paths.some((path) => sources.enter(path, undefined, ({ text }) => /^[ \t]*DispatcherConfig\s/im.test(text)));
}

/** Returns the Apache files to start from. */
function supplyCloudFiles(folder: string, { sources, variables }: ParseContext): string[] {
  const { files } = sources;
  for (const [name, text] of Object.entries({ ...CLOUD_APACHE_FILES, ...CLOUD_DISPATCHER_FILES }))
    if (sources.find(join(folder, name)).kind === 'missing') files.supply(join(folder, name), text);
  if (variables.get('ALLOW_CACHE_INVALIDATION_GLOBALLY') === 'true')
    files.supply(join(folder, FLUSH_CLIENTS_FILE), ANY_CLIENT_MAY_FLUSH, true);
  const own = sources.expand(folder, 'conf.d/*.conf', startOf(folder));
  const server = join(folder, SERVER_FILE);
  if (own.includes(server) || anyNamesFarms(sources, own)) return own;
  files.supply(server, serverConfig(['AEM_HOST', 'AEM_PORT'].every((name) => variables.get(name) !== undefined)));
  return [...own, server].sort();
}

/** On Managed Services these come from the environment. The defaults let a publish site run on a developer's machine. */
function standInForManagedServices(variables: Variables, render: ResolvedRender | undefined): void {
  const address = render?.address ?? render?.hostname;
  setDefaults(variables, {
    DISP_ID: hostname(),
    CRX_FILTER: 'deny',
    AUTHOR_DOCROOT: '/mnt/var/www/author',
    PUBLISH_DOCROOT: '/mnt/var/www/html',
    AUTHOR_IP: address,
    PUBLISH_IP: address,
    AUTHOR_PORT: render && `${render.port}`,
    PUBLISH_PORT: render && `${render.port}`,
    AUTHOR_DEFAULT_HOSTNAME: render && 'author.localhost',
    PUBLISH_DEFAULT_HOSTNAME: render && 'localhost',
  });
}

export function isProject(folder: string, { sources }: ParseContext): boolean {
  return ['conf.d', 'conf.dispatcher.d'].every((name) => sources.files.find(join(folder, name)).kind === 'folder');
}

export function readProject(folder: string, context: ParseContext, render: ResolvedRender | undefined): HttpdConfig {
  const { variables, sources } = context;
  sources.projectRoot = projectRootAt(folder);
  const main = join(folder, 'conf/httpd.conf');
  const hasMain = ['file', 'unreachable'].includes(sources.find(main).kind);
  const hasCloudFarms = sources.hasMatch(folder, 'conf.dispatcher.d/enabled_farms/*.farm', startOf(folder));
  const isCloud =
    !hasMain &&
    (hasCloudFarms || !sources.hasMatch(folder, 'conf.dispatcher.d/enabled_farms/*_farm.any', startOf(folder)));
  if (isCloud) standInForCloud(variables, render);
  else standInForManagedServices(variables, render);

  const parser = projectParser(folder, context);
  const managedMaps = readManagedMaps(folder, context);
  // The boilerplate denies the health checks until this file exists. Here, the start itself waits for the maps.
  if (managedMaps) sources.files.supply(`${MANAGED_MAPS_FOLDER}/ready`, '', true);
  const directives = hasMain
    ? parser.parseFile(main, undefined)
    : isCloud
      ? supplyCloudFiles(folder, context).flatMap((path) => parser.parseFile(path, undefined))
      : readWithoutMainFile(folder, context, parser);
  return {
    entry: folder,
    directives,
    projectFolder: folder,
    isCloud,
    root: parser.root,
    defaultDocumentRoot: 'htdocs',
    managedMaps: managedMaps ?? [],
  };
}

export const DEBIAN_MAIN_FILE = 'apache2.conf';
/** Debian's httpd is built with it, so its configuration has no `ServerRoot`. */
const DEBIAN_SERVER_ROOT = '/etc/apache2';

/** A copy of a tree may still include the original's files, and then none of the edits in the copy count. */
function reportIgnoredCopy(
  directives: readonly Directive[],
  ownRoot: string,
  otherRoot: string,
  context: ParseContext,
): void {
  const { sources, diagnostics } = context;
  for (const { file, includedFrom } of allDirectives(directives).map(({ place }) => place)) {
    if (!includedFrom || !file.startsWith(`${otherRoot}/`)) continue;
    const copy = join(ownRoot, relative(otherRoot, file));
    if (sources.find(copy).kind !== 'file' || sources.hasEntered(copy)) continue;
    const fix = 'To use the copy, remove any ServerRoot line, and include it by a relative path.';
    diagnostics.warning('server-root-elsewhere', includedFrom, `this includes ${file}, and not its copy ${copy}`, fix);
    return;
  }
}

export function readHttpdFile(path: string, context: ParseContext): HttpdConfig {
  const folder = dirname(path);
  const ownRoot = basename(folder) === 'conf' ? dirname(folder) : folder;
  const parser = new HttpdParser(context, ownRoot, undefined);
  const isDebian = basename(path) === DEBIAN_MAIN_FILE;
  if (isDebian && context.sources.find(DEBIAN_SERVER_ROOT).kind === 'missing') parser.root.addAlias(DEBIAN_SERVER_ROOT);
  const directives = parser.parseFile(path, undefined);
  const namedRoot = isDebian && parser.root.folder === ownRoot ? DEBIAN_SERVER_ROOT : parser.root.folder;
  if (namedRoot !== ownRoot) reportIgnoredCopy(directives, ownRoot, namedRoot, context);
  return {
    entry: path,
    directives,
    projectFolder: undefined,
    isCloud: false,
    root: parser.root,
    defaultDocumentRoot: isDebian ? '/var/www/html' : 'htdocs',
    managedMaps: [],
  };
}
