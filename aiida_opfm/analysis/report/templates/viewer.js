(function () {
  const figure = document.getElementById('viewer');
  const canvas = figure.querySelector('canvas');
  const choice = figure.querySelector('select');
  const scenes = JSON.parse(figure.dataset.scenes);
  const context = canvas.getContext('webgl2', {antialias: true, preserveDrawingBuffer: true});
  if (!context) {
    canvas.replaceWith('This browser has no WebGL, and cannot show the surface.');
    return;
  }
  const renderer = new THREE.WebGLRenderer({canvas, context});
  const camera = new THREE.PerspectiveCamera(30, canvas.width / canvas.height, 0.1, 1000);
  camera.up.set(0, 0, 1);
  camera.add(new THREE.DirectionalLight(0xffffff, 0.7).translateY(20));
  const controls = new THREE.TrackballControls(camera, canvas);
  Object.assign(controls, {rotateSpeed: 3, staticMoving: true});
  let scene;

  const unpacked = (text, Kind) => new Kind(Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0)).buffer);
  const render = () => renderer.render(scene, camera);

  function show() {
    const data = scenes[choice.selectedIndex];
    const surface = new THREE.BufferGeometry();
    surface.setAttribute('position', new THREE.BufferAttribute(unpacked(data.corners, Float32Array), 3));
    surface.setAttribute('color', new THREE.BufferAttribute(unpacked(data.colours, Uint8Array), 3, true));
    surface.setIndex(new THREE.BufferAttribute(unpacked(data.triangles, Uint32Array), 1));
    surface.computeVertexNormals();
    surface.computeBoundingSphere();
    const style = {vertexColors: true, side: THREE.DoubleSide, transparent: true, opacity: 0.85};
    const bonds = new THREE.BufferGeometry().setAttribute('position', new THREE.Float32BufferAttribute(data.bonds, 3));
    scene = new THREE.Scene();
    scene.background = new THREE.Color(0xffffff);
    scene.add(camera, new THREE.AmbientLight(0xffffff, 0.55));
    scene.add(new THREE.Mesh(surface, new THREE.MeshPhongMaterial(style)));
    scene.add(new THREE.LineSegments(bonds, new THREE.LineBasicMaterial({color: 0x777777})));
    for (const [x, y, z, radius, ...colour] of data.atoms) {
      const material = new THREE.MeshPhongMaterial({color: new THREE.Color(...colour)});
      const atom = new THREE.Mesh(new THREE.SphereGeometry(radius, 20, 14), material);
      atom.position.set(x, y, z);
      scene.add(atom);
    }
    camera.position.set(0.5, -1, 1).setLength(4 * (surface.boundingSphere.radius + 1.5));
    controls.update();
    render();
  }

  choice.addEventListener('change', show);
  show();
  controls.addEventListener('change', render);
  for (const name of ['pointermove', 'wheel']) canvas.addEventListener(name, () => controls.update());
  for (const name of ['pointerenter', 'touchstart']) canvas.addEventListener(name, () => controls.handleResize());
})();
