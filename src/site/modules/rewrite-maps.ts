import type { Exchange } from '../exchange.ts';
import { asciiLower, asciiUpper } from '../expression-terms.ts';
import { liveTable } from '../live-file.ts';
import { choice, DirectiveError, failClosed, pathOf, type Use, wordsOf } from '../module.ts';
import { tableSetting } from '../scope.ts';
import { decodeBytes, escapeUri } from '../urls.ts';

interface RewriteMap {
  /** Whether its values are the operator's, rather than made from the key. */
  readonly isTable: boolean;
  lookUp(key: string, exchange: Exchange): string | undefined;
}

export const MAPS = tableSetting<string, RewriteMap>();

const ENTRY = /^([^# \t\n][^ \t\n]*)[ \t]+([^ \t\n]+)/gm;

/** A DBM file is made from a text file, and that is what is read: `x.txt` beside `x.map`, or else the file itself. */
function textBehind(path: string, { inputs }: Use): string {
  const candidates = [path.replace(/\.[^./]*$|$/, '.txt'), `${path}.txt`];
  return candidates.find((each) => inputs.files.find(each).kind === 'file') ?? path;
}

export function readMap(use: Use): void {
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
    const path = type === 'dbm' ? textBehind(pathOf(rest, use), use) : pathOf(rest, use);
    if (use.inputs.files.find(path).kind !== 'file') {
      if (type !== 'dbm') throw new DirectiveError(`${path} does not exist`);
      const message = `there is no text file for the map ${name}; it is empty until ${path} exists`;
      use.inputs.diagnostics[use.inputs.httpd.projectFolder ? 'note' : 'warning']('host-file', use.place, message);
    }
    const table = liveTable(path, ENTRY);
    const pick = (options: string[] = []): string | undefined => options[Math.floor(Math.random() * options.length)];
    use.scope.put(MAPS, name, {
      isTable: true,
      lookUp(key, exchange) {
        const value = table(exchange.now).get(key);
        return type === 'rnd' ? pick(value?.split('|')) : value;
      },
    });
  } else failClosed(use, `A map of type ${written} may be one that`);
}
