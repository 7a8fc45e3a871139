import { join } from 'node:path';
import { load } from '../../src/load/load.ts';
import { folderWith } from './files.ts';
import { scene } from './scene.ts';

export const httpdText = (text: string) => `DispatcherConfig dispatcher.any
DispatcherUseProcessedURL On
<Directory />
  SetHandler dispatcher-handler
</Directory>
${text}`;

/** A scene with an Apache configuration in front. `${PORT}` is the render's, and `${FOLDER}` the scene's. */
export const site = (text: string, options = {}) =>
  scene({ ...options, entry: 'httpd.conf', files: { 'httpd.conf': httpdText(text), ...options.files } });

export function loadHttpd(text: string | Buffer, files = {}) {
  return load(join(folderWith({ 'httpd.conf': text, ...files }), 'httpd.conf'), { environment: {} });
}
