! Tracer fills the left half of the square.
subroutine initial_state(x, y, q)
    implicit none
    real(8), intent(in) :: x, y
    real(8), intent(out) :: q(1)

    q = merge(1d0, 0d0, x < 0.5d0)
end subroutine initial_state

! The velocities of the swirl at full strength, normal to each cell's left and bottom edge.
! They are differences of the stream function sin^2(pi x) sin^2(pi y) / pi between corners, so
! that no cell has any divergence.
subroutine setaux(ghosts, nx, ny, left, bottom, dx, dy, extras, velocity)
    implicit none
    integer, intent(in) :: ghosts, nx, ny, extras
    real(8), intent(in) :: left, bottom, dx, dy
    real(8), intent(out) :: velocity(extras, nx + 2 * ghosts, ny + 2 * ghosts)
    real(8), parameter :: pi = acos(-1d0)
    real(8) :: along_x(0:nx + 2 * ghosts), along_y(0:ny + 2 * ghosts)
    integer :: i, j, last

    last = nx + 2 * ghosts
    along_x = sin(pi * (left + dx * [(i, i = -ghosts, nx + ghosts)]))**2
    along_y = sin(pi * (bottom + dy * [(j, j = -ghosts, ny + ghosts)]))**2
    do j = 1, ny + 2 * ghosts
        velocity(1, :, j) = along_x(:last - 1) * (along_y(j - 1) - along_y(j)) / (pi * dy)
        velocity(2, :, j) = (along_x(1:) - along_x(:last - 1)) * along_y(j - 1) / (pi * dx)
    end do
end subroutine setaux

! Before each step, scale the swirl by a cosine of period 4, taken at the middle of the step.
subroutine b4step2(ghosts, nx, ny, fields, q, left, bottom, dx, dy, t, dt, extras, velocity)
    implicit none
    integer, intent(in) :: ghosts, nx, ny, fields, extras
    real(8), intent(in) :: q(*), left, bottom, dx, dy, t, dt
    real(8), intent(out) :: velocity(extras, nx + 2 * ghosts, ny + 2 * ghosts)
    real(8), parameter :: pi = acos(-1d0), period = 4

    call setaux(ghosts, nx, ny, left, bottom, dx, dy, extras, velocity)
    velocity = velocity * cos(2 * pi * (t + dt / 2) / period)
end subroutine b4step2
