import { MANAGED_MAPS_FOLDER } from '../../config/httpd/managed-maps.ts';
import { decodeText } from '../../config/sources.ts';
import { liveFile, parseTable } from '../directives/live-file.ts';
import { choice, DirectiveError, type DirectiveUse, failClosed, pathOf, wordsOf } from '../directives/module.ts';
import { tableSetting } from '../directives/scope.ts';
import type { Exchange } from '../exchange.ts';
import { asciiLower, asciiUpper } from '../expression/terms.ts';
import { decodeBytes, escapeUri } from '../urls.ts';

interface RewriteMap {
  /** True for txt, rnd and dbm maps, whose values the operator wrote; false for int maps. */
  readonly isTable: boolean;
  lookUp(key: string, exchange: Exchange): string | undefined;
}

export const MAPS = tableSetting<string, RewriteMap>();
/** The text files behind them, for `check`, each with which line of a repeated key counts. */
export const MAP_FILES = tableSetting<string, 'first' | 'last'>();

const NO_ENTRIES: ReadonlyMap<string, string> = new Map();
const ENTRY = /^([^# \t\n][^ \t\n]*)[ \t]+([^ \t\n]+)/gm;

/** A DBM file is made from a text file, and that is what is read: `x.txt` beside `x.map`, or else the file itself. */
function textBehind(path: string, { inputs }: DirectiveUse): string {
  const candidates = [path.replace(/\.[^./]*$|$/, '.txt'), `${path}.txt`];
  return candidates.find((each) => inputs.files.mayBeFile(each)) ?? path;
}

function tableOf(
  name: string,
  type: string,
  written: string,
  use: DirectiveUse,
): (now: number) => ReadonlyMap<string, string> {
  const { files, diagnostics, httpd } = use.inputs;
  const managed = use.inputs.managedMaps.maps.find((map) => `${MANAGED_MAPS_FOLDER}/${map.name}` === written);
  if (managed) return liveFile(managed.file, (text) => parseTable(text, ENTRY), 'always');
  const path = type === 'dbm' ? textBehind(pathOf(written, use), use) : pathOf(written, use);
  const exists = files.mayBeFile(path);
  if (!exists && type !== 'dbm') throw new DirectiveError(`${path} does not exist`);
  if (exists ? decodeText(files.read(path)).includes('\0') : files.find(`${path}.pag`).kind === 'file') {
    const fix = `Save the text file that httxt2dbm was given as ${path.replace(/\.[^./]*$|$/, '.txt')}.`;
    diagnostics.warning(
      'map-binary',
      use.place,
      `${path} is a binary file, which cannot be read, so the map ${name} is empty`,
      fix,
    );
    return () => NO_ENTRIES;
  }
  // httpd stops at a text map's first line with the key, while httxt2dbm stores each line over the earlier ones.
  const wins = type === 'dbm' ? 'last' : 'first';
  if (!exists) {
    const isUnlisted = httpd.managedMaps.length > 0 && written.startsWith(`${MANAGED_MAPS_FOLDER}/`);
    const message = `there is no text file for the map ${name}; it is empty until ${path} exists`;
    const fix = isUnlisted ? 'List it in opt-in/managed-rewrite-maps.yaml.' : undefined;
    diagnostics[httpd.projectFolder && !isUnlisted ? 'note' : 'warning']('host-file', use.place, message, fix);
  } else use.scope.put(MAP_FILES, path, wins);
  return liveFile(path, (text) => parseTable(text, ENTRY, wins), 'if-unreadable');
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
        const value = table(exchange.now).get(key);
        return type === 'rnd' ? pick(value?.split('|')) || undefined : value;
      },
    });
  } else failClosed(use, `A map of type ${written}`, 'may restrict access');
}
