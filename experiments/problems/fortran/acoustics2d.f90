! A ring of raised pressure, of radius 0.5 and half-width 0.2, in a medium at rest.
subroutine initial_state(x, y, q)
    implicit none
    real(8), intent(in) :: x, y
    real(8), intent(out) :: q(3)
    real(8), parameter :: pi = acos(-1d0)
    real(8) :: offset

    offset = (hypot(x, y) - 0.5d0) / 0.2d0
    q = 0
    if (abs(offset) <= 1) q(1) = 1 + cos(pi * offset)
end subroutine initial_state

! The medium, in the common block that the Riemann solvers read.
subroutine setprob()
    implicit none
    real(8) :: density, bulk_modulus, sound_speed, impedance
    common /cparam/ density, bulk_modulus, sound_speed, impedance

    density = 1
    bulk_modulus = 4
    sound_speed = sqrt(bulk_modulus / density)
    impedance = density * sound_speed
end subroutine setprob
