// What the validator of Adobe's cloud SDK would refuse, as far as Adobe documents it. dispatchd runs all of these.

import { lstatSync } from 'node:fs';
import { basename, dirname, join, relative } from 'node:path';
import { type Diagnostics, type Place, startOf } from '../../config/diagnostics.ts';
import type { Directive } from '../../config/httpd/parser.ts';
import { allDirectives } from '../../config/httpd/parser.ts';
import { type CompiledConfiguration, farmsOf } from '../../load/load.ts';
import { SERVER_NAME } from '../../site/urls.ts';
import { isAdobeFile } from './adobe-files.ts';
import { filterGet } from './rules.ts';

const REFUSED_DIRECTIVES = /^(?:Listen|LogLevel|LoadModule|Brotli\w+|SSI\w+|SSL(?!ProxyEngine)\w+)$/i;
const CONSOLES = [
  '/crx/de',
  '/crx/de/index.jsp',
  '/crx/packmgr/index.jsp',
  '/system/console',
  '/system/console/bundles',
];
/** For each property that may have an `$include`, the files that it may name. */
const INCLUDES: Readonly<Record<string, RegExp>> = {
  clientheaders: /^\.\.\/clientheaders\/(?:default_)?clientheaders\.any$/,
  filter: /^\.\.\/filters\/(?:default_)?filters\.any$/,
  rules: /^\.\.\/cache\/(?:default_)?rules\.any$/,
  virtualhosts: /^\.\.\/virtualhosts\/(?:default_)?virtualhosts\.any$/,
  ignoreurlparams: /^\.\.\/cache\/\w+\.any$/,
  renders: /^\.\.\/renders\/default_renders\.any$/,
  allowedclients: /^\.\.\/cache\/default_invalidate\.any$/,
};
const REQUIRED_INCLUDES = {
  renders: '../renders/default_renders.any',
  allowedClients: '../cache/default_invalidate.any',
};
const APACHE_INCLUDES = /^(?:\/etc\/httpd\/)?conf\.d\/(?:available_vhosts|includes|modsec|rewrites|variables)\//;

function placeIn(file: string, text: string, offset: number): Place {
  const before = text.slice(0, offset).split('\n');
  return { ...startOf(file), line: before.length, text: text.split('\n')[before.length - 1] ?? '' };
}

/** The loader has resolved the includes, so they are looked for in the text. */
function lintFarmIncludes(file: string, text: string, isFlexible: boolean, diagnostics: Diagnostics): void {
  const open: string[] = [];
  const included = new Set<string>();
  for (const { 0: token, 1: path, 2: name, index } of text.matchAll(
    /#.*|\$include\s+["']([^"']*)["']|"[^"\n]*"|'[^'\n]*'|(?:\/([\w.-]+)\s*)?\{|\}/g,
  )) {
    if (token === '}') open.pop();
    else if (token.endsWith('{') && !token.startsWith('#')) open.push(name?.toLowerCase() ?? '');
    if (path === undefined) continue;
    included.add(path);
    if (isFlexible || INCLUDES[open.at(-1) ?? '']?.test(path)) continue;
    const fix = 'Use the file names of the archetype, or add the file opt-in/USE_SOURCES_DIRECTLY.';
    diagnostics.warning(
      'validator-include',
      placeIn(file, text, index),
      `Adobe's validator does not allow this $include in /${open.at(-1)}`,
      fix,
    );
  }
  for (const [property, path] of Object.entries(REQUIRED_INCLUDES)) {
    if (included.has(path)) continue;
    const place = placeIn(file, text, Math.max(0, text.search(new RegExp(`^[ \\t]*/${property}\\b`, 'im'))));
    diagnostics.warning('validator-include', place, `Adobe's validator wants /${property} to include ${path}`);
  }
}

function lintFiles(folder: string, { files, directives }: Project, diagnostics: Diagnostics): void {
  const isFlexible = lstatSync(join(folder, 'opt-in/USE_SOURCES_DIRECTLY'), { throwIfNoEntry: false }) !== undefined;
  const hosts = allDirectives(directives).filter(({ name }) => name.toLowerCase() === 'virtualhost');
  if (hosts.every(({ place }) => basename(place.file) === 'dispatcher_vhost.conf'))
    diagnostics.warning(
      'validator-layout',
      startOf(folder),
      "Adobe's validator wants at least one conf.d/enabled_vhosts/*.vhost",
    );
  for (const [file, text] of files) {
    if (!/\.(?:farm|vhost)$/.test(file)) continue;
    if (
      /^enabled_/.test(basename(dirname(file))) &&
      lstatSync(file, { throwIfNoEntry: false })?.isFile() &&
      text.trim().includes('\n')
    )
      diagnostics.note(
        'validator-layout',
        startOf(file),
        `Adobe's validator wants ${relative(folder, file)} to be a symbolic link`,
      );
    if (file.endsWith('.farm') && text.includes('{')) lintFarmIncludes(file, text, isFlexible, diagnostics);
    for (const { 1: path = '', index } of isFlexible
      ? []
      : text.matchAll(/^[ \t]*Include(?:Optional)?[ \t]+"?([^\s"]+)/gim)) {
      const fix = 'Move the file below conf.d/includes, or add the file opt-in/USE_SOURCES_DIRECTLY.';
      if (!APACHE_INCLUDES.test(path))
        diagnostics.warning(
          'validator-include',
          placeIn(file, text, index),
          `Adobe's validator does not allow including ${path}`,
          fix,
        );
    }
  }
}

function lintHosts({ site }: CompiledConfiguration, diagnostics: Diagnostics): void {
  const own = site?.hosts.virtual.filter(({ place }) => basename(place?.file ?? '') !== 'dispatcher_vhost.conf') ?? [];
  const serves = (name: string): boolean =>
    own.some(
      ({ scope, aliases }) => scope.get(SERVER_NAME).name === name || aliases.some(({ matches }) => matches(name)),
    );
  const missing = ['*.adobeaemcloud.net', '*.adobeaemcloud.com', '*.local', 'localhost', '127.0.0.1'].filter(
    (alias) => !serves(alias.replace('*', 'publish')),
  );
  const place = own[0]?.place;
  if (place && missing.length > 0)
    diagnostics.warning(
      'validator-alias',
      place,
      `no virtual host answers to ${missing.join(', ')}`,
      "Add each as a ServerAlias: Adobe's cloud sends its own requests and its flushes there.",
    );
}

export interface Project {
  readonly directives: readonly Directive[];
  /** The text of each file that was read. */
  readonly files: ReadonlyMap<string, string>;
}

export function lintAsValidator(
  configuration: CompiledConfiguration,
  folder: string,
  project: Project,
  diagnostics: Diagnostics,
): void {
  lintFiles(folder, project, diagnostics);
  lintHosts(configuration, diagnostics);
  for (const { name, text, place } of allDirectives(project.directives)) {
    if (isAdobeFile(place.file)) continue;
    if (REFUSED_DIRECTIVES.test(name))
      diagnostics.warning('validator-directive', place, `Adobe's cloud does not allow ${name}`);
    if (/^ServerName$/i.test(name) && /^"?\*"?$/.test(text.trim()))
      diagnostics.warning(
        'validator-directive',
        place,
        'Adobe\'s validator does not allow ServerName "*"',
        'Give it a name, and write ServerAlias "*".',
      );
  }
  for (const farm of farmsOf(configuration)) {
    const open = CONSOLES.map((path) => ({ path, ...filterGet(farm, path) })).find(({ allowed }) => allowed);
    if (open)
      diagnostics.warning(
        'validator-console',
        open.rule?.place ?? farm.place,
        `the filter lets ${open.path} through`,
        'Narrow the rule, or deny the consoles after it.',
      );
  }
}
