// Maps a URL to its slot, which is its cache key together with the docroot and settings of its farm.

import { join, sep } from 'node:path';
import type { CacheConfig } from '../../config/any/model.ts';
import { RESERVED_ENDING, RESERVED_NAME } from '../../config/reserved-name.ts';
import { decodeEscapes } from '../../http/escape.ts';
import type { Coding } from '../../http/message.ts';
import type { Reason } from '../../http/reasons.ts';
import type { CanonicalUrl } from '../../http/url.ts';
import { allows } from '../../pattern/rules.ts';

export const STATFILE = '.stat';

export const MAX_NAME_BYTES = 255;
/** Leaves room for a variant's name, a reserved name and a sidecar's ending. */
const MAX_PATH_BYTES = 4015;
/** Making thousands of nested folders for one request would hold every other up. */
const MAX_FOLDER_DEPTH = 100;
/** No folder may have such a name either: `/a.html.h/b.png` would take the place of the sidecar of `/a.html`. */
const RESERVED_SEGMENT = new RegExp(String.raw`(?:\.h|\.ttl|/\.stat)(?:/|$)|${RESERVED_ENDING.source}`, 'i');

export const compressedPath = (body: string, coding: Coding): string => `${body}${RESERVED_NAME}-${coding}`;
export const COMPRESSED_ENDINGS = [compressedPath('', 'gzip'), compressedPath('', 'br')];
/** Of the files that belong to a body, and are deleted with it. */
export const SIDECAR_ENDINGS = ['.h', '.ttl', ...COMPRESSED_ENDINGS];

/** The identity of one cached answer. Its paths are the plain ones; `Placement` knows where it really is. */
export class Slot {
  /** Made once, so that V8 hashes it once however many tables it is looked up in. */
  readonly file: string;

  constructor(
    readonly config: CacheConfig,
    readonly docroot: string,
    /** The path as rules see it. */
    readonly urlPath: string,
    /** The path below the docroot that the URL's path alone names. */
    readonly plainKey: string,
    /** The same, unless this is a variant, which `variantKey` then tells apart. */
    readonly key = plainKey,
    readonly variantKey = '',
  ) {
    this.file = docroot + key;
  }

  /** The file that the URL's path alone names. It differs from `file` only for a variant. */
  get plainFile(): string {
    return this.docroot + this.plainKey;
  }

  /** The folder below the docroot where its nearest statfile would be. Undefined unless `/invalidate` allows its path. */
  get statfileFolder(): string | undefined {
    const { config, plainKey } = this;
    if (!allows(config.invalidate, this.urlPath)) return undefined;
    let end = 0;
    for (let level = config.statfilesLevel ?? 0; level > 0; level--) {
      const next = plainKey.indexOf('/', end + 1);
      if (next < 0) break;
      end = next;
    }
    return plainKey.slice(0, end);
  }

  /** The statfiles that could govern it, nearest first. */
  get statfiles(): string[] {
    const folders = this.statfileFolder?.split('/').slice(1);
    return folders ? statfilesAlong(this.config, this.docroot, folders).reverse() : [];
  }
}

/** Some characters stay escaped, since decoding them would give two different URLs one file. */
export function cacheName(escapedPath: string): string {
  return decodeEscapes(escapedPath, '%/;?\\\t\n\r');
}

/** A fleet touches this file to say that everything is stale: whatever in the docroot is no newer, tagged or not. */
export function staleBeforeFile(docroot: string): string {
  return `${docroot}/${RESERVED_NAME}/stale-before`;
}

/** Whatever in the docroot is no newer than this file is never served, even when the render fails. */
export function bannedBeforeFile(docroot: string): string {
  return `${docroot}/${RESERVED_NAME}/banned-before`;
}

export function isSidecar(name: string): boolean {
  return SIDECAR_ENDINGS.some((ending) => name.endsWith(ending));
}

/** The name or path of the body that a sidecar belongs to; any other as it is. */
export function bodyOf(name: string): string {
  return isSidecar(name) ? name.slice(0, name.lastIndexOf('.')) : name;
}

export function isStatfileName(name: string): boolean {
  return name === STATFILE || name === STATFILE + RESERVED_NAME;
}

export function isWithin(folder: string, path: string): boolean {
  return path.startsWith(folder) && (path.length === folder.length || path[folder.length] === sep);
}

/** The statfiles from the docroot down along `folders`, as deep as `/statfileslevel` goes. */
export function statfilesAlong(config: CacheConfig, docroot: string, folders: readonly string[]): string[] {
  if (config.statfilesLevel === undefined) return [config.statfile ?? `${docroot}/${STATFILE}`];
  const statfiles = [`${docroot}/${STATFILE}`];
  let folder = docroot;
  for (const name of folders.slice(0, Math.min(config.statfilesLevel, MAX_FOLDER_DEPTH))) {
    folder += `/${name}`;
    statfiles.push(`${folder}/${STATFILE}`);
  }
  return statfiles;
}

export function namesStatfile(config: CacheConfig, url: CanonicalUrl): boolean {
  if (url.decodedPath.endsWith(`/${STATFILE}`)) return true;
  const { docroot, statfile } = config;
  return docroot !== undefined && statfile !== undefined && join(docroot, cacheName(url.path)) === statfile;
}

function isTooLong(docroot: string, key: string): boolean {
  if (key.length < 2 * MAX_FOLDER_DEPTH && docroot.length < 1000) return false;
  const names = key.split('/');
  const bytes = names.reduce((sum, name) => sum + Math.min(Buffer.byteLength(name), MAX_NAME_BYTES) + 1, 0);
  return names.length > MAX_FOLDER_DEPTH || Buffer.byteLength(docroot) + bytes > MAX_PATH_BYTES;
}

export function slotFor(config: CacheConfig, url: CanonicalUrl): Slot | Reason {
  const { docroot } = config;
  if (docroot === undefined) return 'no-docroot';
  const key = cacheName(url.path);
  if (!/\.[^./]+$/.test(key)) return key.endsWith('/') ? 'trailing-slash' : 'no-extension';
  if (RESERVED_SEGMENT.test(key)) return 'reserved-name';
  return isTooLong(docroot, key) ? 'path-too-long' : new Slot(config, docroot, url.decodedPath, key);
}
