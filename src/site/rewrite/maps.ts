import { accessSync, constants, statSync } from 'node:fs';
import { describeError } from '../../base/errors.ts';
import { memoizePerObject, remember } from '../../base/memo.ts';
import { MANAGED_MAPS_FOLDER } from '../../config/httpd/managed-maps.ts';
import { decodeText } from '../../config/sources.ts';
import { type KeepsLast, liveFile, parseTable } from '../directives/live-file.ts';
import {
  choice,
  DirectiveError,
  type DirectiveUse,
  failClosed,
  type Inputs,
  pathOf,
  wordsOf,
} from '../directives/module.ts';
import { tableSetting } from '../directives/scope.ts';
import type { Exchange } from '../exchange.ts';
import { asciiLower, asciiUpper } from '../expression/terms.ts';
import { decodeBytes, escapeUri } from '../urls.ts';
import { Sdbm } from './sdbm.ts';

interface RewriteMap {
  /** True for txt, rnd and dbm maps, whose values the operator wrote; false for int maps. */
  readonly isTable: boolean;
  lookUp(key: string, exchange: Exchange): string | undefined;
}

export const MAPS = tableSetting<string, RewriteMap>();
/** The text files behind them, for `check`, each with which line of a repeated key counts. */
export const MAP_FILES = tableSetting<string, 'first' | 'last'>();

type Table = (key: string, now: number) => string | undefined;

/** A DBM file that is no more than this much newer than a text file was probably made from it. */
const LONGEST_CONVERSION_MS = 60_000;
const ENTRY = /^([^# \t\n][^ \t\n]*)[ \t]+([^ \t\n]+)/gm;

/** Hundreds of virtual hosts may declare one map, which is then read and held once. */
const sharedOf = memoizePerObject((_inputs: Inputs) => ({
  tables: new Map<string, Table>(),
  isBinary: new Map<string, boolean>(),
}));

function textTable(path: string, wins: 'first' | 'last', keepsLast: KeepsLast, { inputs }: DirectiveUse): Table {
  return remember(sharedOf(inputs).tables, `${wins} ${keepsLast} ${path}`, () => {
    const entries = liveFile(path, (text) => parseTable(text, ENTRY, wins), keepsLast);
    return (key, now) => entries(now).get(key);
  });
}

function isBinary(path: string, { inputs }: DirectiveUse): boolean {
  return remember(sharedOf(inputs).isBinary, path, () => decodeText(inputs.files.read(path)).includes('\0'));
}

const withTextExtension = (path: string): string => path.replace(/\.[^./]*$|$/, '.txt');

/** A DBM file is made from a text file, and that is preferred: `x.txt` beside `x.map`, or else the file itself. */
function textBehind(path: string, { inputs }: DirectiveUse): string {
  const candidates = [withTextExtension(path), `${path}.txt`];
  return candidates.find((each) => inputs.files.mayBeFile(each)) ?? path;
}

function modifiedAt(path: string): number {
  try {
    return statSync(path).mtimeMs;
  } catch {
    return Number.NaN;
  }
}

function reportMissing(name: string, written: string, path: string, { inputs, place }: DirectiveUse): void {
  const { diagnostics, httpd } = inputs;
  const isUnlisted = httpd.managedMaps.length > 0 && written.startsWith(`${MANAGED_MAPS_FOLDER}/`);
  const message = `there is no file for the map ${name}; it is empty until ${path} exists, as text or as .dir and .pag`;
  const fix = isUnlisted ? 'List it in opt-in/managed-rewrite-maps.yaml.' : undefined;
  diagnostics[httpd.projectFolder && !isUnlisted ? 'note' : 'warning']('host-file', place, message, fix);
}

/** For a `dbm` map with no text yet. Either kind of file may come later, from a script or from the operator. */
function sdbmTable(name: string, written: string, path: string, use: DirectiveUse): Table {
  const { files, diagnostics } = use.inputs;
  if (!files.mayBeFile(`${path}.pag`)) reportMissing(name, written, path, use);
  else {
    try {
      for (const extension of ['dir', 'pag']) accessSync(`${path}.${extension}`, constants.R_OK);
    } catch (error) {
      diagnostics.warning('file-unreadable', use.place, `the map ${name} is empty: ${describeError(error)}`);
    }
  }
  const text = textTable(path, 'last', 'if-unreadable', use);
  const database = new Sdbm(path);
  return (key, now) => text(key, now) ?? database.get(key, now);
}

function reportOutdated(name: string, named: string, textPath: string, { inputs, place }: DirectiveUse): void {
  const newer = [`${named}.pag`, named].find((each) => modifiedAt(each) - modifiedAt(textPath) > LONGEST_CONVERSION_MS);
  if (newer === undefined) return;
  const message = `the map ${name} is read from ${textPath}, which is older than ${newer}`;
  const fix =
    newer === named
      ? `Make the job that builds ${newer} write ${textPath} too.`
      : `To use ${newer} instead, remove ${textPath} and reload.`;
  inputs.diagnostics.warning('map-outdated', place, message, fix);
}

function tableOf(name: string, type: string, written: string, use: DirectiveUse): Table {
  const { files, diagnostics } = use.inputs;
  const managed = use.inputs.managedMaps.maps.find((map) => `${MANAGED_MAPS_FOLDER}/${map.name}` === written);
  if (managed) return textTable(managed.file, 'first', 'always', use);
  const named = pathOf(written, use);
  const path = type === 'dbm' ? textBehind(named, use) : named;
  const exists = files.mayBeFile(path);
  if (type === 'dbm' && path === named && (!exists || files.read(path).length === 0))
    return sdbmTable(name, written, path, use);
  if (!exists) throw new DirectiveError(`${path} does not exist`);
  if (isBinary(path, use)) {
    // A script that has been changed to write SDBM leaves its old file behind.
    if (type === 'dbm' && modifiedAt(`${named}.pag`) >= modifiedAt(path)) return sdbmTable(name, written, named, use);
    const message = `${path} is a binary file, which cannot be read, so the map ${name} is empty`;
    const fix = `Make the job that builds this file run httxt2dbm -f SDBM, or write the map's text to ${withTextExtension(path)} each time.`;
    diagnostics.warning('map-binary', use.place, message, fix);
    return () => undefined;
  }
  if (type === 'dbm') reportOutdated(name, named, path, use);
  // httpd stops at a text map's first line with the key, while httxt2dbm stores each line over the earlier ones.
  const wins = type === 'dbm' ? 'last' : 'first';
  use.scope.put(MAP_FILES, path, wins);
  return textTable(path, wins, 'if-unreadable', use);
}

export function readMap(use: DirectiveUse): void {
  const [name = '', source = ''] = wordsOf(use, 2, 3);
  const [, written = 'txt', rest = source] = /^(\w+)(?:=\w+)?:(.*)$/s.exec(source) ?? [];
  const type = written.toLowerCase();
  if (type === 'int') {
    const lookUp = choice(rest, {
      tolower: asciiLower,
      toupper: asciiUpper,
      escape: escapeUri,
      unescape: (key: string) => decodeBytes(key),
    });
    use.scope.put(MAPS, name, { isTable: false, lookUp });
  } else if (type === 'txt' || type === 'rnd' || type === 'dbm') {
    const table = tableOf(name, type, rest, use);
    const pick = (options: string[] = []): string | undefined => options[Math.floor(Math.random() * options.length)];
    use.scope.put(MAPS, name, {
      isTable: true,
      lookUp(key, exchange) {
        const value = table(key, exchange.now);
        return type === 'rnd' ? pick(value?.split('|')) || undefined : value;
      },
    });
  } else failClosed(use, `A map of type ${written}`, 'may restrict access');
}
